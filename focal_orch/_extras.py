"""What is installed beside us."""

import re
from importlib import import_module, metadata
from types import ModuleType

_STORE_NEEDS = {"tiled": (0, 2, 23), "bluesky-tiled-plugins": (2, 0, 16), "filelock": (3, 16)}
_WAY_OUT = (
    "The plans, recover_hessian and `focal fit` work without it: subscribe your own databroker or "
    "Tiled writer to the RunEngine. For the store, install focal-orch in an environment of its own."
)


def version_of(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def release(version: str | None) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version or "")[:3]))


def check_store() -> None:
    """For a beamline's environment, to which only the plans and the fit were added."""
    for name, least in _STORE_NEEDS.items():
        if release(version_of(name)) < least:
            raise ImportError(
                f"focal-orch's store needs {name} {'.'.join(map(str, least))} or later, and this "
                f"environment has {version_of(name) or 'none'}. {_WAY_OUT}"
            )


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
