"""Reading the input of a command."""

from dataclasses import dataclass
from typing import Any

from mri_rffast.atomic import StrPath
from mri_rffast.io.reading import read_scan
from mri_rffast.io.scan import Scan


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of `read_scan`."""

    series: int | str | None = None
    plane: int | str | None = None
    phase: StrPath | None = None
    variable: str | None = None
    axes: str | None = None
    domain: str | None = None

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


def read_source(path: StrPath, options: ReadOptions, mask_path: StrPath | None = None) -> Scan:
    """The scan in `path`. Readouts in time order are placed by the sequence or table given."""
    if mask_path is not None:
        from mri_rffast.workflow.placement import read_with_order

        if placed := read_with_order(path, mask_path, **options.given()):
            return placed
    return read_scan(path, **options.given())
