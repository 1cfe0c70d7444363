"""Seeing a run while it goes on, from its own process or from another."""

from focal_orch.live._progress import Progress

__all__ = ["Progress"]
