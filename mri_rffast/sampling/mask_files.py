"""A mask's own files: versioned `.json`, and the bare samples as `.npy` or `.png`."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from mri_rffast.atomic import StrPath, staged
from mri_rffast.core.stage import Stage
from mri_rffast.errors import RffastError
from mri_rffast.sampling.geometry import checked_shape

FORMAT, VERSION = "mri_rffast.mask", 1
SUFFIXES = (".json", ".npy", ".png")

Parts = tuple[np.ndarray, tuple[Stage, ...], tuple[int, int]]


def write(
    path: StrPath, array: np.ndarray, stages: tuple[Stage, ...], centre: tuple[int, int]
) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise RffastError(f"{path}: a mask is saved as {', '.join(SUFFIXES)}")
    with staged(path) as scratch, scratch.open("wb") as stream:
        if suffix == ".json":
            stream.write(_to_json(array, stages, centre).encode())
        elif suffix == ".npy":
            np.save(stream, array)
        else:
            from PIL import Image

            Image.fromarray(array.astype(np.uint8) * 255).save(stream, "PNG")


def read(path: StrPath) -> Parts:
    """Samples, stages and centre. The messages of its errors do not name the file."""
    try:
        with Path(path).open("rb") as stream:
            magic = stream.read(6)
        if magic == b"\x93NUMPY":
            return np.array(np.load(path, mmap_mode="r", allow_pickle=False)).squeeze(), (), (0, 0)
        if magic.startswith(b"\x89PNG"):
            return _from_png(path), (), (0, 0)
        return _from_json(json.loads(Path(path).read_bytes()))
    except RffastError:
        raise
    except (OSError, ValueError, EOFError, SyntaxError, RecursionError) as error:
        cause = getattr(error, "strerror", None) or "truncated, or not a mask file"
        raise RffastError(cause) from error
    except (KeyError, TypeError, OverflowError) as error:
        raise RffastError(f"a field of the mask is missing or malformed ({error})") from error


def _to_json(array: np.ndarray, stages: tuple[Stage, ...], centre: tuple[int, int]) -> str:
    """One line per stage and per row of k-space, so that the file can be read and compared."""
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


def _from_json(fields: Any) -> Parts:
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise RffastError("not a mask file")
    if fields["version"] != VERSION:
        raise RffastError(f"mask format {fields['version']!r} is unknown; upgrade mri_rffast")
    ny, nx = checked_shape(fields["shape"])
    rows = fields["samples"]
    if len(rows) != ny or any(len(row) != nx for row in rows):
        raise RffastError(f"its samples are not {ny} rows of {nx} digits")
    array = np.frombuffer("".join(rows).encode(), np.uint8).reshape(ny, nx) - ord("0")
    stages = tuple(
        Stage(
            checked_shape(stage["grid"]),
            checked_shape(stage["period"]),
            int(stage["shear"]),
            tuple((int(y), int(x)) for y, x in stage["shifts"]),
        )
        for stage in fields["stages"]
    )
    rows, columns = map(int, fields["centre"])
    return array, stages, (rows, columns)


def _from_png(path: StrPath) -> np.ndarray:
    from PIL import PngImagePlugin

    with PngImagePlugin.PngImageFile(Path(path)) as picture:
        checked_shape(picture.size)
        grey = np.asarray(picture.convert("L"))
    if len(np.unique(grey)) > 2:
        raise RffastError("a mask picture is black and white, one pixel per sample")
    return grey > (grey.min() if grey.min() < grey.max() else 0)
