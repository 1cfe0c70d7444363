"""Bluesky plans."""

from focal_orch.plans._characterise import characterise
from focal_orch.plans._focal import focal, survey
from focal_orch.plans._resume import resume

__all__ = ["characterise", "focal", "resume", "survey"]
