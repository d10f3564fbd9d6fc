"""Figures and users' words as text, the same in the terminal, in pictures and on pages."""

import math
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # `--help` imports this module, and must not wait for NumPy.
    from mri_rffast.report.scores import Scores

UNKNOWN = "-"
# Those of `score_cells`.
SCORE_HEADINGS = ("PSNR", "SSIM", "True error")


def decibels(value: float) -> str:
    return f"{value:.2f} dB" if math.isfinite(value) else "infinite"


def percent(share: float | None) -> str:
    if share is None:
        return UNKNOWN
    return "<0.01%" if 0 < share < 1e-4 else f"{share:.2%}"


def times(acceleration: float) -> str:
    return f"{acceleration:.2f}x"


def count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"


def score_cells(scores: "Scores") -> list[str]:
    """PSNR, SSIM and relative error."""
    return [decibels(scores.psnr), f"{scores.ssim:.4f}", percent(scores.error)]


def printable(value: object) -> str:
    """`value` on one line, with control characters and bytes that were not UTF-8 as escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def as_html(value: object) -> str:
    return escape(printable(value))
