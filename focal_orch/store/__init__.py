"""Storing runs, and reading them back."""

from focal_orch._extras import check_store
from focal_orch._runs._recover import recover_hessian

check_store()

from focal_orch.store._store import Store, open_store  # noqa: E402

__all__ = ["Store", "open_store", "recover_hessian"]
