"""Find the optimum of a noisy experiment, and the Hessian there."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from focal_orch._runs._recover import recover_hessian
    from focal_orch.fit import fit_hessian
    from focal_orch.hessian import Basis, HessianResult
    from focal_orch.search import Focal, learn_hessian
    from focal_orch.store import open_store

__all__ = [
    "Basis",
    "Focal",
    "HessianResult",
    "fit_hessian",
    "learn_hessian",
    "open_store",
    "recover_hessian",
]

# Loaded on first use, so that `focal --help` and `learn_hessian` do not wait for Tiled.
_HOMES = {
    "Basis": "hessian",
    "Focal": "search",
    "HessianResult": "hessian",
    "fit_hessian": "fit",
    "learn_hessian": "search",
    "open_store": "store",
    "recover_hessian": "_runs._recover",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'focal_orch' has no attribute {name!r}")
    return getattr(import_module(f"focal_orch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
