"""What a later run needs to skip or replace a result: one record per output, in a hidden folder.

A record is written after its outputs, and holds digests of them and of all that they depend on. So
one that is missing, damaged or out of date can only cause work to be done again.
"""

import hashlib
import json
import os
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path

import mri_rffast
from mri_rffast.atomic import staged
from mri_rffast.errors import RffastError
from mri_rffast.io.reading import read_scan
from mri_rffast.io.record import SOFTWARE
from mri_rffast.io.sidecars import namesakes_of, read_sidecar
from mri_rffast.io.writing import own_sidecars
from mri_rffast.workflow.batch.tasks import Row, Task

LEDGER = ".rffast-batch"
FORMAT, VERSION = "mri_rffast batch record", 1
# Pages and BART headers name the package within this many bytes.
SIGNED_BYTES = 1 << 14


@dataclass(frozen=True)
class Record:
    """`key` is the digest of a task, and `files` are those of what it wrote, by their names."""

    key: str
    files: dict[str, str]
    row: Row


def is_batch_output(folder: Path) -> bool:
    return os.path.isdir(folder / LEDGER)  # noqa: PTH112 (false, too, if it may not be entered)


def record_path(task: Task) -> Path:
    name = hashlib.sha256(os.fsencode(task.in_output(task.output))).hexdigest()
    return task.study.output / LEDGER / f"{name[:32]}.json"


def key_of(task: Task) -> str:
    """The digest of all that decides a task's output. It survives moving either folder."""
    study, entry = task.study, task.entry
    mask = study.settings.mask_path
    facts = {
        "software_version": study.version,
        "code": code_digest(),
        "inputs": [[file.name, digest(file)] for file in (*entry.files, *entry.sidecars)],
        "in_the_way": [file.suffix for file in task.sidecars if _is_foreign(file, task)],
        "members": [file.relative_to(entry.source).as_posix() for file in entry.members],
        "series": entry.series,
        "reading": reading_of(task),
        "settings": vars(study.settings) | {"mask": mask and Path(mask).name},
        "mask": [digest(file) for file in study.mask_files],
        "magnitude": study.magnitude,
    }
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


@cache
def code_digest(package: Path = Path(mri_rffast.__file__).parent) -> str:
    """The digest of the package's source, which changes even if its version was not raised."""
    files = sorted(file.relative_to(package).as_posix() for file in package.rglob("[!.]*.py"))
    listing = [[name, digest(package / name)] for name in files]
    return hashlib.sha256(json.dumps(listing).encode()).hexdigest()


def _is_foreign(sidecar: Path, task: Task) -> bool:
    if not os.path.lexists(sidecar):
        return False
    return bool(namesakes_of(task.output)) or sidecar not in own_sidecars(task.output)


def reading_of(task: Task) -> dict[str, str]:
    """The options for reading that this scan's format takes. Others are for other files."""
    names = ("plane", "variable", "axes", "domain") if task.entry.kind == "raw" else ("plane",)
    return {name: value for name, value in task.study.reading.given().items() if name in names}


def digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def digests_of(task: Task) -> dict[str, str]:
    """Of the task's products as they are now. A file that is gone is left out."""
    files = [
        file
        for product in task.products
        for file in (sorted(product.glob("*.dcm")) if product.is_dir() else [product])
    ]
    if task.sidecars:
        files += own_sidecars(task.output)
    return {task.in_output(file): digest(file) for file in files if file.is_file()}


def is_complete(task: Task, record: Record) -> bool:
    """Whether running `task` again would only write what is there."""
    page, wanted = task.in_output(task.page), task.study.pages
    expected = {name: value for name, value in record.files.items() if wanted or name != page}
    has_all = page in expected or not wanted
    return has_all and digests_of(task) == expected and key_of(task) == record.key


def write_record(task: Task, record: Record) -> None:
    with staged(record_path(task)) as scratch:
        fields = {"format": FORMAT, "version": VERSION, **asdict(record)}
        scratch.write_text(json.dumps(fields, indent=1) + "\n", encoding="ascii")


def read_record(task: Task) -> Record | None:
    """None if there is none that this release understands."""
    try:
        found = json.loads(record_path(task).read_bytes())
        if (found["format"], found["version"]) != (FORMAT, VERSION):
            return None
        row = Row(**found["row"])
        row = replace(row, warnings=tuple(row.warnings), notes=tuple(row.notes))
        return Record(found["key"], dict(found["files"]), row)
    except (OSError, ValueError, TypeError, KeyError):
        return None


def clear_way(task: Task, earlier: Record | None) -> None:
    """Raise if someone else's file stands where the task writes.

    A batch chooses its outputs' names itself, so it replaces only what this package made.
    """
    if task.study.format == "dicom" and earlier:
        # The DICOM writer knows its own files by their headers, which damage may have taken.
        for name, found in digests_of(task).items():
            if name.endswith(".dcm") and earlier.files.get(name, found) != found:
                (task.study.output / name).unlink()
    if earlier and task.sidecars:
        # An empty sidecar has nothing to lose. Any other change may be the user's edit.
        for path in task.sidecars:
            if task.in_output(path) in earlier.files and read_sidecar(path) == b"":
                path.unlink()
    for path in task.products:
        if path.exists() and not _may_go(path, task, earlier):
            raise RffastError(
                f"{path} is in the way, and is no result of {SOFTWARE}; "
                "move it, or choose another output folder"
            )


def _is_signed(path: Path) -> bool:
    """Whether a page or a text header is empty, or one of ours."""
    with path.open("rb") as stream:
        head = stream.read(SIGNED_BYTES)
    return not head or SOFTWARE.encode() in head


def _may_go(path: Path, task: Task, earlier: Record | None) -> bool:
    if path.is_dir():
        return path == task.output and task.study.format == "dicom"  # Its writer looks inside.
    if path != task.output:
        return bool(earlier and task.in_output(path) in earlier.files) or _is_signed(path)
    if record_path(task).exists() or not path.stat().st_size:
        return True
    try:
        return "mode" in read_scan(path).settings
    except RffastError:
        return False
