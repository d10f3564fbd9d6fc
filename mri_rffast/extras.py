"""Importing libraries that only an extra installs."""

from importlib import import_module
from types import ModuleType

from mri_rffast.errors import RffastError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """`module`, or an error that names the extra which installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise RffastError(
            f'{purpose} needs {module}; in the checkout, run: pip install ".[{extra}]"'
        ) from error
