"""Decoding pixels, one image at a time.

GDCM aborts its whole process on some damaged JPEG streams, and reports others only by printing
while it returns wrong pixels. So the JPEG family is decoded in a child process.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from itertools import count
from math import prod
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.pixels import get_decoder

from mri_rffast.errors import RffastError
from mri_rffast.io.dicom import codec_process
from mri_rffast.io.dicom.files import open_header
from mri_rffast.io.dicom.pixels import PixelFile
from mri_rffast.io.streams import one_line, truncated

LUMINANCE = (0.299, 0.587, 0.114)
# libjpeg's complaints, except of the few bytes of padding that sound files have too.
CORRUPTION = re.compile(r"Corrupt JPEG data: (?!\d\d? extraneous).*")

Images = Generator[np.ndarray, None, None]


class Decoder(ExitStack):
    """A context in which files are decoded. They share one child process, if any needs it."""

    child: Any = None

    def images(self, file: PixelFile) -> Iterator[np.ndarray]:
        """The stored values of each image in turn, `(rows, columns)`. Colour becomes luminance."""
        _require_codec(file)
        is_plain = file.syntax == uid.RLELossless or not file.syntax.is_compressed
        with closing(_decode_here(file) if is_plain else self._decode_apart(file)) as images:
            for n_done in count():
                try:
                    with warnings.catch_warnings(action="ignore"):
                        image = next(images, None)
                except (RffastError, MemoryError):
                    raise
                except Exception as error:  # pydicom raises many kinds.
                    raise _damaged(file, error) from error
                if image is None:
                    if n_done < file.shape[0]:
                        raise truncated(file.path, f"{n_done} of {file.shape[0]} images")
                    return
                yield image @ LUMINANCE if file.is_colour else image

    def _decode_apart(self, file: PixelFile) -> Images:
        if self.child is None:
            self._start_child()
        n_printed = os.fstat(self.printed.fileno()).st_size
        self.child.stdin.write(json.dumps(_job(file)).encode() + b"\n")
        self.child.stdin.flush()
        while answer := json.loads(self.child.stdout.readline() or '{"error": "the codec failed"}'):
            if "error" in answer:
                raise _damaged(file, answer["error"])
            dtype = np.dtype(answer["dtype"])
            content = self.child.stdout.read(prod(answer["shape"]) * dtype.itemsize)
            yield np.frombuffer(content, dtype).reshape(answer["shape"])
        self.printed.seek(n_printed)
        if complaint := CORRUPTION.search(self.printed.read().decode(errors="replace")):
            raise _damaged(file, complaint[0])

    def _start_child(self) -> None:
        self.printed = self.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", codec_process.__name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.printed,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        self.child = self.enter_context(child)
        self.callback(child.kill)


def _job(file: PixelFile) -> dict[str, Any]:
    path = str(file.path.absolute())
    return {"path": path, "offset": file.offset, "syntax": file.syntax, "options": file.options}


def _decode_here(file: PixelFile) -> Images:
    if file.syntax != uid.DeflatedExplicitVRLittleEndian:
        yield from codec_process.stored_images(**_job(file))
        return
    with open_header(file.path) as (dataset, _):
        content = dataset[file.options["pixel_keyword"]].value
    yield from (image for image, _ in get_decoder(file.syntax).iter_array(content, **file.options))


def _require_codec(file: PixelFile) -> None:
    try:
        is_available = get_decoder(file.syntax).is_available
    except NotImplementedError:
        is_available = False
    if not is_available or (
        file.syntax == uid.JPEGExtended12Bit and file.options["bits_stored"] > 8
    ):
        raise RffastError(
            f"{file.path}: cannot decode the transfer syntax {one_line(file.syntax.name)}; "
            "export the series uncompressed"
        )


def _damaged(file: PixelFile, cause: object) -> RffastError:
    last_line = str(cause).strip().rpartition("\n")[2]
    return truncated(file.path, f"bad pixels: {one_line(last_line)[:120]}")
