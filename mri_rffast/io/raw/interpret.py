"""From what a raw file holds to a `Scan`."""

from mri_rffast.errors import RffastError
from mri_rffast.io.raw.acquisition import Acquisition
from mri_rffast.io.raw.domain import parse_domain
from mri_rffast.io.raw.stored import Stored
from mri_rffast.io.scan import Choices, Scan


def interpret(content: Stored | Acquisition, choices: Choices) -> Scan:
    if isinstance(content, Stored):
        from mri_rffast.io.raw.arrays import to_scan

        return to_scan(content, choices)
    from mri_rffast.io.raw.gridding import to_grid

    refuse_array_options(content, choices)
    return to_grid(content)


def refuse_array_options(acquisition: Acquisition, choices: Choices) -> None:
    if choices.axes is not None or parse_domain(choices.domain) == "image":
        raise RffastError(
            f"{acquisition.path}: {acquisition.origin.format} holds k-space and names its axes; "
            f"leave out {'--domain' if choices.axes is None else '--axes'}"
        )
