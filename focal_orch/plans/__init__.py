"""Bluesky plans."""

from focal_orch.plans._characterise import characterise
from focal_orch.plans._focal import focal, survey
from focal_orch.plans._lock import lock
from focal_orch.plans._reoptimise import reoptimise
from focal_orch.plans._resume import resume
from focal_orch.plans._scan_modes import scan_modes

__all__ = ["characterise", "focal", "lock", "reoptimise", "resume", "scan_modes", "survey"]
