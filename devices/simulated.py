"""A rehearsal: simulated SHG with a measured spectrum, and a real lab's imperfections."""

from pathlib import Path

from focal_orch.devices import simulated_bench

bench = simulated_bench(
    "shg",
    n=20,
    spectrum=Path(__file__).parent / "calibration" / "spectrum.csv",
    noise=0.01,
    fluctuation=0.01,
    dispersion=300,  # fs²
    # Faults to rehearse with:
    # detector_memory=0.2, unsettled=0.1, flicker=0.02, misfires=0.03,
)

detectors = [bench.photodiode]
controls = bench.slm
