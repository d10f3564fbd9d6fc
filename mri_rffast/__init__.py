"""Faster 2D MRI with R-FFAST. Research use only.

The names listed here are the public surface; every submodule is internal. They load on first use,
so that importing the package, and `mri-rffast --help`, cost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mri_rffast.errors import RffastError, RffastWarning
from mri_rffast.version import __version__

if TYPE_CHECKING:
    from mri_rffast.core.sparse_fft.plan import SparseFFTPlan, plan_sparse_fft
    from mri_rffast.core.sparse_fft.spectrum import SparseSpectrum
    from mri_rffast.datasets import fetch_scan
    from mri_rffast.fourier import to_image, to_kspace
    from mri_rffast.io.reading import read_scan
    from mri_rffast.io.scan import Scan
    from mri_rffast.io.writing import write_scan
    from mri_rffast.recon.reconstruct import reconstruct, reconstruct_series
    from mri_rffast.recon.result import Reconstruction
    from mri_rffast.recon.rffast.peeling_2d import vertical_difference
    from mri_rffast.report.scores import Scores, score
    from mri_rffast.sampling.design import design_mask, design_masks
    from mri_rffast.sampling.mask import Mask
    from mri_rffast.sampling.paper import paper_mask
    from mri_rffast.sampling.point_spread import point_spread
    from mri_rffast.sampling.standard import standard_mask
    from mri_rffast.scanner.loading import load_mask
    from mri_rffast.scanner.sequence_writer import write_sequence
    from mri_rffast.workflow.examples import head_scan, shepp_logan
    from mri_rffast.workflow.fitting import fit_mask
    from mri_rffast.workflow.scan_reconstruction import ScanResult, reconstruct_scan

_HOMES = {
    "Mask": "sampling.mask",
    "Reconstruction": "recon.result",
    "Scan": "io.scan",
    "ScanResult": "workflow.scan_reconstruction",
    "Scores": "report.scores",
    "SparseFFTPlan": "core.sparse_fft.plan",
    "SparseSpectrum": "core.sparse_fft.spectrum",
    "design_mask": "sampling.design",
    "design_masks": "sampling.design",
    "fetch_scan": "datasets",
    "fit_mask": "workflow.fitting",
    "head_scan": "workflow.examples",
    "load_mask": "scanner.loading",
    "paper_mask": "sampling.paper",
    "plan_sparse_fft": "core.sparse_fft.plan",
    "point_spread": "sampling.point_spread",
    "read_scan": "io.reading",
    "reconstruct": "recon.reconstruct",
    "reconstruct_scan": "workflow.scan_reconstruction",
    "reconstruct_series": "recon.reconstruct",
    "score": "report.scores",
    "shepp_logan": "workflow.examples",
    "standard_mask": "sampling.standard",
    "to_image": "fourier",
    "to_kspace": "fourier",
    "vertical_difference": "recon.rffast.peeling_2d",
    "write_scan": "io.writing",
    "write_sequence": "scanner.sequence_writer",
}

__all__ = [
    "Mask",
    "Reconstruction",
    "RffastError",
    "RffastWarning",
    "Scan",
    "ScanResult",
    "Scores",
    "SparseFFTPlan",
    "SparseSpectrum",
    "__version__",
    "design_mask",
    "design_masks",
    "fetch_scan",
    "fit_mask",
    "head_scan",
    "load_mask",
    "paper_mask",
    "plan_sparse_fft",
    "point_spread",
    "read_scan",
    "reconstruct",
    "reconstruct_scan",
    "reconstruct_series",
    "score",
    "shepp_logan",
    "standard_mask",
    "to_image",
    "to_kspace",
    "vertical_difference",
    "write_scan",
    "write_sequence",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
