"""Figures as text, the same in the terminal, in pictures and on pages."""

import math

from mri_rffast.report.scores import Scores

# Error maps are this many times brighter than the images beside them.
ERROR_GAIN = 5
UNKNOWN = "-"


def decibels(value: float) -> str:
    return f"{value:.2f} dB" if math.isfinite(value) else "infinite"


def percent(share: float | None) -> str:
    if share is None:
        return UNKNOWN
    return "<0.01%" if 0 < share < 1e-4 else f"{share:.2%}"


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def score_cells(scores: Scores) -> list[str]:
    """PSNR, SSIM and relative error."""
    return [decibels(scores.psnr), f"{scores.ssim:.4f}", percent(scores.error)]
