"""The folders of a study that may hold scans, each visited once."""

import os
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from mri_rffast.workflow.batch.ledger import is_batch_output

# What BIDS keeps at the top of a data set, beside the scans themselves.
BIDS_ASIDES = ("code", "derivatives", "docs", "logs", "sourcedata", "stimuli")
# Archives made on a Mac, and network drives, add folders that only look like scans.
SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "lost+found")


@dataclass(frozen=True)
class Folder:
    """A folder's own files, broken links among them, and the subfolders that are left out."""

    path: Path
    files: list[Path] = field(default_factory=list)
    left_out: dict[Path, str] = field(default_factory=dict)
    fault: str | None = None


def folders_under(root: Path, output: Path) -> Iterator[Folder]:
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
