"""Loaded by every process that a test starts, to make things go wrong at an exact moment.

That moment is when a finished output is about to be moved into place. A file in the folder
`$BATCH_FAULTS`, named after the output, says what happens then.
"""

import errno
import os
import signal
import sys
import time
from pathlib import Path


def _strike(event, arguments):
    if event != "os.rename":
        return
    order = Path(os.environ["BATCH_FAULTS"], Path(arguments[1]).name)
    if not order.is_file():
        return
    fault = order.read_text()
    if fault.endswith(" once"):
        order.unlink()
    if fault.startswith("stall"):
        order.with_name(f"stalled {os.getpid()} {os.getppid()}").touch()
        while order.parent.exists():
            time.sleep(0.05)
    if fault.startswith("kill"):
        os.kill(os.getpid(), signal.SIGKILL)
    if fault == "full disk":
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    if fault == "bug":
        raise KeyError("surprise")


if "BATCH_FAULTS" in os.environ:
    sys.addaudithook(_strike)
    # A shell starts background jobs, and so their tests, with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
