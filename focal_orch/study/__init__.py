"""Parameter studies of the paper's algorithm, on model landscapes."""

from focal_orch.study._sweep import run_study, summarise

__all__ = ["run_study", "summarise"]
