"""The mask's own `.json`: versioned, with its samples, stages and shifts."""

import json
from typing import Any

import numpy as np

from mri_rffast.core.stage import Stage
from mri_rffast.errors import RffastError
from mri_rffast.sampling.geometry import checked_shape
from mri_rffast.sampling.mask_files.description import FORMAT, VERSION, Parts, unknown_version


def to_json(parts: Parts) -> str:
    """One line per stage and per row of k-space, so that the file can be read and compared."""
    array, stages, centre = parts
    head = {"format": FORMAT, "version": VERSION, "shape": array.shape, "centre": centre}
    lists = {
        "stages": [
            {"grid": stage.shape, "period": stage.period, "shear": stage.shear}
            | {"shifts": stage.shifts}
            for stage in stages
        ],
        "samples": [row.tobytes().decode() for row in array.astype(np.uint8) + ord("0")],
    }
    fields = [f'"{name}": {json.dumps(value)}' for name, value in head.items()]
    for name, items in lists.items():
        fields.append(f'"{name}": [' + ",".join(f"\n  {json.dumps(i)}" for i in items) + "\n ]")
    return "{\n " + ",\n ".join(fields) + "\n}\n"


def is_native(fields: Any) -> bool:
    return isinstance(fields, dict) and fields.get("format") == FORMAT


def from_json(fields: dict[str, Any]) -> Parts:
    """The mask in the parsed fields of a file that `to_json` wrote."""
    try:
        if _whole(fields["version"]) != VERSION:
            raise unknown_version(fields["version"])
        ny, nx = _pair(fields["shape"])
        rows = fields["samples"]
        if len(rows) != ny or any(len(row) != nx or row.strip("01") for row in rows):
            raise RffastError(f"its samples are not {ny} rows of {nx} zeros and ones")
        array = np.frombuffer("".join(rows).encode(), np.uint8).reshape(ny, nx) == ord("1")
        stages = tuple(
            Stage(
                checked_shape(_pair(stage["grid"])),
                _pair(stage["period"]),
                _whole(stage["shear"]),
                tuple(map(_pair, stage["shifts"])),
            )
            for stage in fields["stages"]
        )
        return array, stages, _pair(fields["centre"])
    except KeyError as error:
        raise RffastError(f"the mask's field {error} is missing") from error
    except (TypeError, AttributeError) as error:
        raise RffastError("a field of the mask is malformed") from error


def _pair(values: Any) -> tuple[int, int]:
    if len(values) != 2:
        raise TypeError
    return _whole(values[0]), _whole(values[1])


def _whole(value: Any) -> int:
    if not (isinstance(value, int | float) and abs(value) < 2**31 and value % 1 == 0):
        raise RffastError(f"the mask holds {value!r} where a whole number belongs")
    return int(value)
