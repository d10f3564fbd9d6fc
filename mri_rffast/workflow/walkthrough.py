"""The method on a real head and on a phantom, step by step, in one figure."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mri_rffast.atomic import StrPath, staged
from mri_rffast.fourier import to_kspace
from mri_rffast.io.writing import check_output, write_scan
from mri_rffast.recon.reconstruct import reconstruct_frames
from mri_rffast.recon.rffast.peeling_2d import vertical_difference
from mri_rffast.report.figure import Steps, draw_steps
from mri_rffast.report.scores import score
from mri_rffast.sampling.design import design_mask
from mri_rffast.threads import Progress
from mri_rffast.workflow.examples import head_scan, shepp_logan
from mri_rffast.workflow.settings import DEFAULT_ACCELERATION

FIGURE_NAME, SCAN_NAME = "demo.png", "head.nii.gz"


@dataclass(frozen=True)
class Demo:
    """What was reconstructed, and the two files that were written."""

    examples: tuple[Steps, ...]
    figure: Path
    scan: Path


def run_demo(folder: StrPath, progress: Progress) -> Demo:
    figure, scan_path, head = Path(folder, FIGURE_NAME), Path(folder, SCAN_NAME), head_scan()
    check_output(scan_path)
    sources = {"Head": head.data[0], "Phantom": shepp_logan()}
    examples: list[Steps] = []
    for name, source in sources.items():
        progress(len(examples), len(sources))
        examples.append(_take_steps(name, source))
    with staged(figure) as scratch:
        draw_steps(examples).savefig(scratch)
        write_scan(head, scan_path)
    return Demo(tuple(examples), figure, scan_path)


def _take_steps(name: str, source: np.ndarray) -> Steps:
    mask, kspace = design_mask(source.shape, DEFAULT_ACCELERATION), to_kspace(source)
    methods = {"Zero-filled": "zero-filled", "Peeled": "peel", "Final": "auto"}
    results = {
        label: reconstruct_frames(kspace[None, None], [mask], method)[0]
        for label, method in methods.items()
    }
    return Steps(
        name=name,
        mask=mask,
        source=source,
        differential=vertical_difference(source),
        results=results,
        scores={label: score(result.image, source) for label, result in results.items()},
    )
