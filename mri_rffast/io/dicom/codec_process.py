"""The program that `decoding.py` runs to decompress pixels.

It reads one JSON job per line. It answers each image with a line of JSON and then the image's
bytes, or ends the job with a line that holds an error.
"""

import json
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pydicom.pixels import get_decoder
from pydicom.uid import UID

from mri_rffast.io.streams import opened


def stored_images(
    path: str, offset: int, syntax: str, options: dict[str, Any]
) -> Iterator[np.ndarray]:
    """The images whose pixel data starts at `offset`, one at a time."""
    decoder = get_decoder(UID(syntax))
    with opened(Path(path)) as stream:
        stream.seek(offset)
        source: Any = stream
        if options["number_of_frames"] == 1:  # Only this way corrects JPEG 2000 of the wrong sign.
            yield decoder.as_array(source, index=0, **options)[0]
        else:
            yield from (image for image, _ in decoder.iter_array(source, **options))


def main() -> None:
    warnings.simplefilter("ignore")
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # Whatever a codec prints must stay out of the answers.
        for line in sys.stdin:
            try:
                for image in stored_images(**json.loads(line)):
                    answer = {"shape": image.shape, "dtype": image.dtype.str}
                    answers.write(json.dumps(answer).encode() + b"\n" + image.tobytes())
            except Exception as error:  # Each codec raises its own kinds.
                answers.write(json.dumps({"error": str(error)}).encode() + b"\n")
            else:
                answers.write(b"{}\n")
            answers.flush()


if __name__ == "__main__":
    main()
