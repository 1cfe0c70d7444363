"""Plots, the report and exports.

Each plot draws on the Matplotlib axes that it is given, or on new ones, and returns them. A `run`
is a run from a catalog, or a `Focal`. A `result` is a `HessianResult`, or either of those.

A plot fits its type and legend to its axes. For a journal's column, give it those of
``plt.subplots(figsize=(3.4, 3.4))``.
"""

from focal_orch.views._export import export
from focal_orch.views._hessian import corner_plot, plot_hessian, plot_prediction
from focal_orch.views._modes import plot_eigenvectors, plot_spectrum
from focal_orch.views._night import plot_lock
from focal_orch.views._pulse import plot_optimum, plot_pulse
from focal_orch.views._report import write_report
from focal_orch.views._search import (
    animate_spectrum,
    plot_learning_rate,
    plot_spectrum_evolution,
    plot_steps,
    plot_uncertainty,
    plot_yield,
)

__all__ = [
    "animate_spectrum",
    "corner_plot",
    "export",
    "plot_eigenvectors",
    "plot_hessian",
    "plot_learning_rate",
    "plot_lock",
    "plot_optimum",
    "plot_prediction",
    "plot_pulse",
    "plot_spectrum",
    "plot_spectrum_evolution",
    "plot_steps",
    "plot_uncertainty",
    "plot_yield",
    "write_report",
]
