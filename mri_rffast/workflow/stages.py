"""How a run says how far it has come, stage by stage."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from mri_rffast.threads import Progress

# Given a stage's label, what to tell of its progress. A stage may make several passes.
Stages = Callable[[str], Progress | None]
READING, CHECKING, RECONSTRUCTING = "Reading", "Checking planes", "Reconstructing"
FITTING, DRAWING, WRITING = "Fitting", "Drawing the report", "Writing"

Item = TypeVar("Item")


def silent(label: str) -> None:
    """The `Stages` of a run that nobody watches."""


def counted(items: Sequence[Item], progress: Progress | None) -> Iterator[Item]:
    """`items`, with `progress` told how many are done."""
    for n_done, item in enumerate(items):
        if progress:
            progress(n_done, len(items))
        yield item
