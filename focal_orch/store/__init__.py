"""Storing runs, and reading them back."""

from focal_orch._extras import needing_the_store
from focal_orch._runs._recover import recover_hessian

with needing_the_store():
    from focal_orch.store._store import Store, open_store

__all__ = ["Store", "open_store", "recover_hessian"]
