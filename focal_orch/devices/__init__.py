"""Pulse shapers, photodiodes, simulated benches and calibration files."""

from focal_orch.devices._simulated import simulated_bench

__all__ = ["simulated_bench"]
