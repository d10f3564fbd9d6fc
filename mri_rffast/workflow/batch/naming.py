"""Giving every scan an output of its own, also where names ignore case and accents' encoding."""

import os
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

from mri_rffast.workflow.batch.kinds import stem_of
from mri_rffast.workflow.batch.tasks import ENDINGS, Entry, Study, Task


def plan_tasks(study: Study, entries: Sequence[Entry], reserved: Sequence[Path]) -> list[Task]:
    """A task for each entry. None writes to `reserved`, to an input, or to another's output."""
    taken = {_folded(path) for path in reserved}
    taken |= {_folded(study.output / up) for entry in entries for up in entry.stem.parents}
    namesakes = Counter(_folded(entry.stem) for entry in entries)
    inputs = {os.path.realpath(file) for entry in entries for file in entry.files}
    inputs |= set(map(os.fspath, study.mask_files))
    tasks: dict[int, Task] = {}
    # Scans without a namesake choose first, so that they always keep their names.
    for at, entry in sorted(enumerate(entries), key=lambda one: namesakes[_folded(one[1].stem)]):
        stem = entry.stem if namesakes[_folded(entry.stem)] == 1 else _with_format(entry)
        for number in count(1):
            unique = stem if number == 1 else stem.with_name(f"{stem.name}_{number}")
            task = Task(study, entry, unique, sum(map(_size, entry.files)))
            names = {_folded(study.output / f"{unique}{end}") for end in _endings(study)}
            if taken.isdisjoint(names):
                break
        taken |= names
        if any(_is_input(path, study, inputs) for path in task.products):
            fault = f"its output, {task.output}, would lie among the inputs; choose another folder"
            task = replace(task, entry=replace(entry, fault=entry.fault or fault))
        tasks[at] = task
    return [tasks[at] for at in sorted(tasks)]


def _with_format(entry: Entry) -> Path:
    """Such as `head_mat` for `head.mat`."""
    ending = "" if entry.kind == "dicom" else entry.source.name[len(stem_of(entry.source)) :]
    return entry.stem.with_name(entry.stem.name + ending.replace(".", "_"))


def _endings(study: Study) -> list[str]:
    """A page's name is kept free even if none is asked for, so that asking renames nothing."""
    return [ENDINGS[study.format], ".html", *[".hdr"] * (study.format == "cfl")]


def _is_input(path: Path, study: Study, inputs: set[str]) -> bool:
    real = os.path.realpath(path)
    is_around = study.source.is_relative_to(study.output)
    return real in inputs or (is_around and Path(real).is_relative_to(study.source))


def _folded(path: Path) -> str:
    return unicodedata.normalize("NFC", os.fspath(path)).casefold()


def _size(file: Path) -> int:
    try:
        return file.stat().st_size
    except OSError:  # The worker says why.
        return 0
