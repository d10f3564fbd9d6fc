"""The public scans that datasets/manifest.toml lists, by name."""

import hashlib
import os
import tomllib
from dataclasses import dataclass
from pathlib import Path

from mri_rffast.atomic import staged
from mri_rffast.errors import RffastError
from mri_rffast.extras import require

DATA_VARIABLE = "MRI_RFFAST_DATA"
# A wheel carries the manifest beside this module; a checkout keeps it in datasets/.
MANIFESTS = (
    Path(__file__).with_name("manifest.toml"),
    Path(__file__).parents[1] / "datasets" / "manifest.toml",
)
# Seconds of silence after which a network counts as absent.
TIMEOUT = 20


@dataclass(frozen=True)
class Entry:
    """A scan. `sha256` is that of its last `checked_tail` bytes, or without that of them all."""

    what: str
    path: str
    url: str
    sha256: str
    licence: str
    credit: str
    checked_tail: int | None = None


def fetch_scan(name: str, *, download: bool = True) -> Path:
    """The file of a public scan: from `MRI_RFFAST_DATA`, else the cache, else a download.

    Whichever file is returned has the manifest's checksum. With `download=False` the network is
    never touched. If the scan cannot be had, the error says what to fetch and where to put it.

    Example:
        >>> import mri_rffast as rf
        >>> rf.fetch_scan("knee_sag_1ch_kspace", download=False)
        Traceback (most recent call last):
        mri_rffast.errors.RffastError: knee_sag_1ch_kspace is not on this machine ...
    """
    entries = read_manifest()
    if name not in entries:
        raise RffastError(f"no public scan is called {name!r}; choose from {', '.join(entries)}")
    entry = entries[name]
    folder = os.environ.get(DATA_VARIABLE)
    if folder and (given := Path(folder, entry.path).expanduser()).is_file():
        if not _is_intact(given, entry):
            raise RffastError(f"{given}: wrong checksum; replace the file with {entry.url}")
        return given
    cached = cache_folder() / entry.path
    if cached.is_file() and _is_intact(cached, entry):
        return cached
    problem = _download(entry, cached) if download else "downloading is turned off"
    if problem:
        state = "has a damaged copy in the cache" if cached.is_file() else "is not on this machine"
        raise RffastError(
            f"{name} {state} and {problem}; fetch {entry.url} and save it as {cached}, "
            f"or as {entry.path} in the folder that {DATA_VARIABLE} names"
        )
    return cached


def read_manifest() -> dict[str, Entry]:
    manifest = next(filter(Path.is_file, MANIFESTS), MANIFESTS[0])
    tables = tomllib.loads(manifest.read_text(encoding="utf-8"))
    return {name: Entry(**table) for name, table in tables.items()}


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mri_rffast")


def _is_intact(file: Path, entry: Entry) -> bool:
    try:
        with file.open("rb") as stream:
            if entry.checked_tail:
                stream.seek(max(file.stat().st_size - entry.checked_tail, 0))
            return hashlib.file_digest(stream, "sha256").hexdigest() == entry.sha256
    except OSError as error:
        raise RffastError(f"{file}: cannot read: {error.strerror}") from error


def _download(entry: Entry, destination: Path) -> str | None:
    """Put the scan at `destination`, or return why that could not be done."""
    try:
        pooch = require("pooch", "datasets", "downloading")
    except RffastError as error:
        return str(error)
    with staged(destination) as partial:
        try:
            pooch.HTTPDownloader(timeout=TIMEOUT)(entry.url, partial, None)
        except OSError as error:
            partial.unlink(missing_ok=True)
            status = getattr(getattr(error, "response", None), "status_code", None)
            return f"the download failed ({f'HTTP {status}' if status else type(error).__name__})"
        if not _is_intact(partial, entry):
            partial.unlink()
            return "the download has the wrong checksum"
    return None
