"""Faster 2D MRI with R-FFAST. Research use only.

The names listed here are the public surface; every submodule is internal. They load on first use,
so that importing the package, and `mri-rffast --help`, cost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mri_rffast.errors import RffastError, RffastWarning
from mri_rffast.version import __version__

if TYPE_CHECKING:
    from mri_rffast.fourier import to_image, to_kspace

_HOMES = {
    "to_image": "fourier",
    "to_kspace": "fourier",
}

__all__ = [
    "RffastError",
    "RffastWarning",
    "__version__",
    "to_image",
    "to_kspace",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
