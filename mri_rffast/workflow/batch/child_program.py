"""The program that `children.py` runs. It takes pickled calls, and answers each with its result."""

import os
import pickle
import sys
import threading
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import BinaryIO

from mri_rffast.workflow.allocator import reuse_freed_memory

# Nobody tells a cluster's children that their batch was killed, so they leave by themselves.
IDLE_SECONDS = 120


def _listen(requests: BinaryIO, calls: SimpleQueue[bytes]) -> None:
    """Pass on each call. The pipe closes if the parent dies, and then nothing more may land."""
    try:
        while True:
            calls.put(pickle.load(requests))
    except (EOFError, OSError, pickle.UnpicklingError):
        os._exit(0)


def main() -> None:
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must stay out of the answers.
    reuse_freed_memory()
    calls: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, calls), daemon=True).start()
    with suppress(Empty, BrokenPipeError):
        while True:
            function, arguments = pickle.loads(calls.get(timeout=IDLE_SECONDS))
            pickle.dump(function(*arguments), answers)
            answers.flush()
    sys.stderr.flush()
    os._exit(0)


if __name__ == "__main__":
    main()
