"""`mri-rffast demo`."""

import shlex
from typing import Annotated

from typer import Option

from mri_rffast.cli.messages import print_table, progress_bar, say
from mri_rffast.cli.options import named

Folder = Annotated[
    str, Option("--output", "-o", callback=named, metavar="FOLDER", help="Where to write.")
]


def demo(folder: Folder = "demo") -> None:
    """Show the method on a real head and a phantom, offline.

    Writes a figure of every step, and the head as a scan to try `recon` on.
    """
    from mri_rffast.workflow.walkthrough import run_demo

    with progress_bar("Reconstructing") as advance:
        shown = run_demo(folder, advance)
    first = shown.examples[0]
    say(f"Simulated scans at {first.mask.acceleration:.0f}x, as PSNR against the source:")
    rows = [[steps.name, *map(steps.verdict, steps.results)] for steps in shown.examples]
    print_table([["", *first.results], *rows])
    say("Both are magnitude images, so these scores are optimistic.")
    say()
    say(f"Wrote {shown.figure} and {shown.scan}. Next, try:")
    say(f"  mri-rffast recon {shlex.quote(str(shown.scan))} -o out.nii.gz --report run.html")
