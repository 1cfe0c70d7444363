"""Imports that need an optional extra."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import a module, or say which extra brings it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{error.name} is not installed. In the focal-orch folder, run: "
            f'pip install ".[{extra}]"',
            name=error.name,
        ) from error
