"""Every scan in a tree. A file that should be a scan and cannot be read is one too."""

import os
import re
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from mri_rffast.errors import RffastError
from mri_rffast.io.phase import partner_name
from mri_rffast.io.reading import DICOM, DICOM_ZIP, NIFTI, TWIX, Reader, detect, list_series
from mri_rffast.io.sidecars import find_sidecars, read_sidecar
from mri_rffast.io.signatures import companion, explain_foreign
from mri_rffast.io.streams import read_head
from mri_rffast.workflow.batch.dicom_series import SeriesFinder, series_in_zip, series_stem
from mri_rffast.workflow.batch.ledger import is_batch_output
from mri_rffast.workflow.batch.tasks import Entry

# What BIDS keeps at the top of a data set, beside the scans themselves.
BIDS_ASIDES = ("code", "derivatives", "docs", "logs", "sourcedata", "stimuli")
# Archives made on a Mac, and network drives, add folders that only look like scans.
SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "lost+found")
# A file that is named like this should hold a scan, so it fails if it cannot be read. Nothing
# reads the second line's formats, and their owners should hear that.
SCAN_ENDINGS = (
    *(".nii", ".img", ".hdr", ".cfl", ".npy", ".npz", ".mat", ".h5", ".hdf5", ".mrd", ".dat"),
    *(".mnc", ".nrrd", ".nhdr", ".mha", ".mhd", ".mif", ".brik"),
    *(".png", ".dcm", ".ima", ".rec", ".mgh", ".mgz"),
)
SIDECAR_ENDINGS = (
    *(".json", ".tsv", ".csv", ".bval", ".bvec", ".seq", ".txt", ".md", ".log", ".xml"),
    *(".html", ".pdf", ".jpg", ".jpeg"),
)
# FSL's transforms and all sorts of logs are columns of numbers under these names.
TEXT_ENDINGS = (".mat", ".dat")
NUMBERS = re.compile(rb"\s*[-+.\d][-+.,eE\d]*\s[-+.,eE\d\s]*")
# The ending of a data file, and that of the header which belongs to it.
HEADERS = {".img": ".hdr", ".cfl": ".hdr", ".rec": ".par"}
BIDS_PART = re.compile(r"_part-[a-z]+")
# dcm2niix names a phase image after its magnitude like this.
PHASE_SUFFIX = "_ph"


@dataclass(frozen=True)
class Found:
    """The scans by name, the files that are `passed_over`, and the folders `left_out`, with why."""

    entries: list[Entry] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Folder:
    """A folder's own files, broken links among them, and the subfolders that are left out."""

    path: Path
    files: list[Path] = field(default_factory=list)
    left_out: dict[Path, str] = field(default_factory=dict)
    fault: str | None = None


def find_scans(
    root: Path,
    output: Path,
    masks: Collection[Path] = (),
    series: str | None = None,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> Found:
    """The scans under `root`, outside `output`. With `series`, only the DICOM series so named."""
    found, finder = Found(), SeriesFinder(root)
    folders = list(_folders_under(root, output))
    for n_done, folder in enumerate(folders):
        progress(n_done, len(folders))
        found.left_out.update({_name(path, root): why for path, why in folder.left_out.items()})
        if folder.fault:
            found.entries.append(_faulty(folder.path, root, folder.fault))
        files = [file for file in folder.files if Path(os.path.realpath(file)) not in masks]
        entries, passed_over = _sort_out(replace(folder, files=files), root, finder, series)
        found.entries.extend(entries)
        found.passed_over.extend(_name(path, root) for path in passed_over)
    found.entries.extend(finder.entries(series))
    found.entries.sort(key=lambda entry: entry.name)
    return found


def _sort_out(
    folder: Folder, root: Path, finder: SeriesFinder, series: str | None
) -> tuple[list[Entry], list[Path]]:
    """A folder's scans and other files. Its DICOM series go to `finder`, since they may go on."""
    readers: dict[Path, Reader | None] = {}
    faults: dict[Path, str] = {}
    for file in folder.files:
        try:
            if not _is_header(file):
                readers[file] = _reader_of(file)
        except (RffastError, OSError) as error:
            faults[file] = str(error)
    dicom = [file for file, reader in readers.items() if reader is DICOM]
    lost = _lost_slices(dicom, [*faults, *(file for file in readers if not readers[file])])
    broken = dict.fromkeys(lost, "the file is empty, or truncated") | finder.add(dicom, lost)
    scans = {file: reader for file, reader in readers.items() if reader and reader is not DICOM}
    entries = _with_phases(
        [_entry(file, root, scans, folder.files) for file in scans]
        + [_faulty(file, root, fault) for file, fault in faults.items() if file not in broken]
    )
    entries = [
        part
        for entry in entries
        if series is None or scans.get(entry.source) is DICOM_ZIP
        for part in _each_series(entry, scans.get(entry.source), series)
    ]
    for file, fault in broken.items():
        entries.append(replace(_faulty(file, root, faults.get(file, fault)), kind="dicom"))
    used = {*scans, *broken, *(entry.sequence for entry in entries)}
    return entries, [file for file in readers if file not in used and file not in finder.placed]


def _lost_slices(dicom: list[Path], unread: list[Path]) -> list[Path]:
    """The files in `unread` that are named as DICOM is, or as the DICOM files beside them."""
    patterns = set(map(_name_pattern, dicom))
    return [
        file
        for file in unread
        if _name_pattern(file) in patterns or _ending_of(file) in (".dcm", ".ima")
    ]


def _entry(file: Path, root: Path, scans: dict[Path, Reader], beside: list[Path]) -> Entry:
    sequence = _sequence_of(file, scans, beside) if scans[file].is_raw else None
    sidecars = find_sidecars(file) if scans[file] is NIFTI else []
    return Entry(
        name=_name(file, root),
        source=file,
        files=(*_with_header(file), *filter(None, [sequence])),
        sidecars=tuple(path for path in sidecars if read_sidecar(path) is not None),
        stem=file.relative_to(root).with_name(stem_of(file)),
        kind="raw" if scans[file].is_raw else "image",
        sequence=sequence,
    )


def _each_series(entry: Entry, reader: Reader | None, wanted: str | None) -> list[Entry]:
    """A scan for each series of a zip, or each stack of a PAR/REC, in a folder of its name."""
    try:
        if reader is DICOM_ZIP:
            return series_in_zip(entry, wanted)
        found = list_series(entry.source) if reader and reader.has_series else ()
    except RffastError as error:
        return [replace(entry, fault=str(error))]
    numbers = Counter(one.number for one in found)
    entries = []
    for at, one in enumerate(found, 1):
        label = str(one.number or 0) if numbers[one.number] == 1 else f"{one.number or 0}.{at}"
        name = f"{entry.name} ({f'series {label} {one.description}'.strip()})"
        stem = entry.stem / series_stem(label, one)
        entries.append(replace(entry, name=name, stem=stem, series=one.selector))
    return entries or [entry]


def _sequence_of(file: Path, scans: dict[Path, Reader], beside: list[Path]) -> Path | None:
    """The Pulseq file of the same name, or else the only one beside the only twix file."""
    sequences = [path for path in beside if path.name[-4:].lower() == ".seq"]
    if named := [path for path in sequences if path.stem == stem_of(file)]:
        return named[0]
    is_alone = len(sequences) == 1 and [path for path in scans if scans[path] is TWIX] == [file]
    return sequences[0] if is_alone else None


def _with_phases(entries: list[Entry]) -> list[Entry]:
    """The two halves of each complex image as one scan. If either is damaged, they fail as one."""
    images = {
        (entry.stem.name, _ending_of(entry.source)): entry
        for entry in entries
        if entry.kind == "image"
    }
    joined, taken = [], set()
    for entry in entries:
        name = entry.stem.name
        half = images.get((partner_name(name) or name + PHASE_SUFFIX, _ending_of(entry.source)))
        is_real = "_part-real" in name
        # No option names an imaginary part: `read_scan` finds it, but only in NIfTI.
        can_join = not is_real or _ending_of(entry.source) == ".nii"
        if half and entry.kind == "image" and can_join:
            taken.add(half.source)
            has_magnitude = (name.replace("_part-real", "_part-mag"), ".nii") in images
            keeps_name = not partner_name(name) or (is_real and has_magnitude)
            entry = replace(
                entry,
                phase=None if is_real else half.source,
                files=entry.files + half.files,
                stem=entry.stem.with_name(name if keeps_name else BIDS_PART.sub("", name) or name),
                fault=entry.fault or half.fault,
            )
        joined.append(entry)
    return [entry for entry in joined if entry.source not in taken]


def _faulty(path: Path, root: Path, fault: str) -> Entry:
    stem = path.relative_to(root).parent / stem_of(path)
    return Entry(name=_name(path, root), source=path, stem=stem, fault=fault)


def _name(path: Path, root: Path) -> str:
    return path.relative_to(root).as_posix()


def _folders_under(root: Path, output: Path) -> Iterator[Folder]:
    """Depth first and by name. Links come last, so that a folder keeps its own name if it can."""
    seen: set[Path] = set()
    waiting = deque([root])
    while waiting:
        path = waiting.popleft()
        real = path.resolve()
        if real in seen or real in root.parents:
            continue
        seen.add(real)
        folder, subfolders = _listed(path, root, output)
        yield folder
        waiting.extendleft(sub for sub in reversed(subfolders) if not sub.is_symlink())
        waiting.extend(sub for sub in subfolders if sub.is_symlink())


def _listed(path: Path, root: Path, output: Path) -> tuple[Folder, list[Path]]:
    folder, subfolders = Folder(path), []
    try:
        items = [item for item in sorted(path.iterdir()) if not _is_hidden(item)]
        is_bids = any(_marks_bids(item) for item in items)
        for item in items:
            if Path(os.path.realpath(item)) == output:
                continue
            if not os.path.isdir(item):  # noqa: PTH112 (a link that cannot be followed is a file)
                folder.files.append(item)
            elif _is_in_output(item.resolve(), root, output):
                continue
            elif is_batch_output(item):
                folder.left_out[item] = "it is the output of another batch"
            elif is_bids and item.name in BIDS_ASIDES:
                folder.left_out[item] = "BIDS keeps it apart from the scans"
            else:
                subfolders.append(item)
    except OSError as error:
        return Folder(path, fault=f"cannot list this folder: {error.strerror or error}"), []
    return folder, subfolders


def _is_hidden(item: Path) -> bool:
    return item.name.startswith(".") or item.name in SYSTEM_FOLDERS


def _marks_bids(item: Path) -> bool:
    is_subject = item.name.startswith("sub-") and not item.suffix
    return is_subject or item.name == "dataset_description.json"


def _is_in_output(real: Path, root: Path, output: Path) -> bool:
    """An output folder around the input holds other things too, so it shuts nothing out."""
    return real.is_relative_to(output) and not root.is_relative_to(output)


def _ending_of(path: Path) -> str:
    """The ending that tells the format, in lower case and without any `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def stem_of(path: Path) -> str:
    """The name without a format's ending. Other dots, as in a UID or `1.5T`, belong to it."""
    name = re.sub(r"(?i)\.gz$", "", path.name)
    return Path(name).stem if _ending_of(path) in (*SCAN_ENDINGS, ".par", ".zip") else name


def _reader_of(path: Path) -> Reader | None:
    """The format of a file, or None if it is no scan.

    Raises:
        RffastError: It cannot be opened, or is named like a scan and is none.
    """
    ending = _ending_of(path)
    if ending in SIDECAR_ENDINGS:
        return None
    if path.is_symlink() and not path.exists():
        raise RffastError(f"{path}: this link leads nowhere; fetch or mount {path.readlink()}")
    try:
        reader = detect(path)
    except RffastError:
        if ending in SCAN_ENDINGS or not os.access(path, os.R_OK):
            raise
        return None
    if reader or ending not in SCAN_ENDINGS or not path.is_file():
        return reader
    head = read_head(path)
    if ending in TEXT_ENDINGS and NUMBERS.fullmatch(head):
        return None
    if ending == ".img" and not companion(path, ".img", ".hdr"):
        raise RffastError(f"{path}: it has no .hdr file beside it; copy both files")
    cause = "truncated, or not in a format that can be read" if head else "the file is empty"
    raise RffastError(f"{path}: {explain_foreign(path) or cause}")


def _is_header(path: Path) -> bool:
    """Whether `path` is the header of a data file beside it, which stands for both."""
    return any(companion(path, header, data) for data, header in HEADERS.items())


def _with_header(path: Path) -> tuple[Path, ...]:
    headers = (companion(path, data, header) for data, header in HEADERS.items())
    return path, *filter(None, headers)


def _name_pattern(path: Path) -> str:
    """The name without its numbers: the files of a DICOM series share it."""
    return re.sub(r"\d+", "0", path.name)
