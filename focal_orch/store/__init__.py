"""Storing runs, and reading them back."""

from focal_orch.store._recover import recover_hessian
from focal_orch.store._store import Store, open_store

__all__ = ["Store", "open_store", "recover_hessian"]
