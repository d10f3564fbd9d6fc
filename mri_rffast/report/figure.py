"""The demo's figure: one row of panels for each image, from its mask to its error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from mri_rffast.recon.result import Reconstruction
from mri_rffast.report.scores import Scores
from mri_rffast.report.wording import decibels
from mri_rffast.sampling.mask import Mask

PANEL_INCHES, TITLE_INCHES, DOTS_PER_INCH = 2.2, 0.3, 125
# Steps between neighbours, and errors, are small beside the image itself.
DIFFERENTIAL_GAIN, ERROR_GAIN = 4, 5


@dataclass(frozen=True, eq=False, kw_only=True)
class Steps:
    """One image on its way through the method. The last of `results` is the final one."""

    name: str
    mask: Mask
    source: np.ndarray
    differential: np.ndarray
    results: Mapping[str, Reconstruction]
    scores: Mapping[str, Scores]

    def verdict(self, label: str) -> str:
        return "exact" if self.results[label].exact else decibels(self.scores[label].psnr)


def draw_steps(examples: Sequence[Steps]) -> Figure:
    rows = [_panels(example) for example in examples]
    size = (PANEL_INCHES * len(rows[0]), (PANEL_INCHES + TITLE_INCHES) * len(rows))
    figure = Figure(size, DOTS_PER_INCH, layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False)
    for row, panels in zip(grid, rows, strict=True):
        for axes, (title, picture) in zip(row, panels.items(), strict=True):
            axes.imshow(np.abs(picture), cmap="gray", vmin=0, vmax=1)
            axes.set_title(title, fontsize=12)
            axes.set_axis_off()
    return figure


def _panels(steps: Steps) -> dict[str, np.ndarray]:
    """Pictures by title, white at 1."""
    peak = np.abs(steps.source).max()
    images = {
        f"{label}: {steps.verdict(label)}": np.abs(result.image) / peak
        for label, result in steps.results.items()
    }
    error = [*images.values()][-1] - np.abs(steps.source) / peak
    return {
        f"Mask: {1 / steps.mask.acceleration:.0%} sampled": steps.mask.array.astype(float),
        f"{steps.name}: source": steps.source / peak,
        f"Differential image, x{DIFFERENTIAL_GAIN}": DIFFERENTIAL_GAIN * steps.differential / peak,
        **images,
        f"True error, x{ERROR_GAIN}": ERROR_GAIN * error,
    }
