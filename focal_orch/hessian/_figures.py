"""The figures that make up a result. What is worked out from them needs nothing more."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from focal_orch._space import Array, Embedding

MAX_ERROR = 0.25  # of a matrix that is trusted


@dataclass(frozen=True)
class Finding:
    """A reason for the verdict, or a note. Go by its code: its words may change."""

    code: str
    """One of those that the manual's reference lists."""
    text: str
    fault: bool = True
    """Whether it withholds trust."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Figures:
    method: str
    """``"fit"``, in signal units per control unit squared, or ``"covariance"``, with no scale."""
    matrix: Array
    stderr: Array | None = None
    """The standard error of each entry, the model's bias included."""
    eigenvalues: Array
    """Stiffest first."""
    eigenvalue_stderr: Array | None = None
    eigenvectors: Array
    """In columns."""
    eigenvector_error: Array | None = None
    """For each mode, the sine of the angle by which it may be off: near 1 if it is unknown."""
    mode_groups: Array | None = None
    """A number for each mode. Those that share one are known only as the space that they span."""
    rank: int
    """How many eigenvalues stand above the noise."""
    noise_floor: Array | None = None
    """For each eigenvalue, the size that noise alone could give it."""
    optimum: Array
    optimum_stderr: Array | None = None
    """Per control; infinite where the signal does not fix its best value."""
    signal: float
    """The signal at the optimum."""
    signal_stderr: float = np.nan
    trusted: bool
    warnings: tuple[str, ...]
    """Sentences that say what is wrong and what to try."""
    findings: tuple[Finding, ...] = ()
    """The same, each with its code, the faults first."""
    error: float = np.nan
    """The claimed relative error of the matrix, in the Frobenius norm."""
    structure: str = "dense"
    """The structure that the data supported, such as ``"diagonal + low rank"``."""
    link: str = ""
    """How the signal departs from a parabola, in words."""
    evaluations: int
    maximize: bool
    period: Array
    """Per control; 0 where it is not periodic."""
    learning_rate: float = np.nan
    """The climb's slope of log10 √cond(C), per evaluation."""
    predicted: Array | None = None
    """The model's signal for shots that it had not seen."""
    measured: Array | None = None
    """The signal measured in those shots."""
    wavelengths: Array | None = None
    """Of each control in nm, where the device declares them."""
    names: tuple[str, ...] | None = None
    """Of the controls, where they have any."""
    units: tuple[str, ...] | None = None
    """Of the controls, where any has one; empty text for the others."""
    scales: Array | None = None
    """In a result from `scaled`: what each control was divided by, in its own unit."""

    # Draws of the error of the matrix (k × n × n), and of the gradient of the loss at the
    # optimum (k × n). They keep the correlations that `stderr` leaves out.
    _matrix_errors: Array | None = None
    _gradient_errors: Array | None = None
    # The run's `settings` and `handling` as they are stored, for the plans that must keep to them.
    _run: Mapping[str, Any] = field(default_factory=dict)
    _backlash: Array | None = None  # half of each free control's play, where the fit found any
    _embedding: Embedding | None = None  # where the figures are of a basis's coefficients
    _scan: bool = False  # whether someone else chose the shots, so that no run can be extended

    @property
    def setting(self) -> Array:
        """The real controls at the optimum. With a basis, `optimum` holds the coefficients."""
        point = self.optimum if self.scales is None else self.optimum * self.scales
        return point if self._embedding is None else self._embedding.settings(point)

    def __post_init__(self) -> None:
        # An earlier release's warnings, or a user's own, come with no code.
        if tuple(self.warnings) != tuple(finding.text for finding in self.findings):
            known, fault = {finding.text: finding for finding in self.findings}, not self.trusted
            found = (known.get(text, Finding("other", text, fault)) for text in self.warnings)
            object.__setattr__(self, "findings", tuple(found))


Result = TypeVar("Result", bound=Figures)

# The one note that withholds trust: nothing went wrong, but the matrix is not to be quoted.
ROUGH = Finding(
    "optimum_only", "This run was for the best setting, so its Hessian is only rough.", fault=False
)


def judged(result: Result, findings: Iterable[Finding]) -> Result:
    """With these findings in the place of its own, and the verdict that follows from them."""
    found = tuple(sorted(findings, key=lambda finding: not finding.fault))
    trusted, warnings = (
        not any(f.fault or f.code == ROUGH.code for f in found),
        tuple(f.text for f in found),
    )
    return replace(result, findings=found, trusted=trusted, warnings=warnings)


def is_rough(result: Figures) -> bool:
    """Whether the run found the best setting, and was not for the Hessian."""
    return {f.code for f in result.findings if f.fault or f.code == ROUGH.code} == {ROUGH.code}


def has_fault(result: Figures, *codes: str) -> bool:
    return any(finding.fault and finding.code in codes for finding in result.findings)
