"""What a model is made of, and what fitting one gives.

    loss = gain · (top + link(q)) + offset

Each term adds blocks of columns to q, to the gain or to the offset.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from focal_orch._space import Array
from focal_orch.hessian import Finding

from ._frame import Frame
from ._least_squares import Couplings, Prior
from ._link import Link
from ._noise import Noise
from ._sample import Sample

# "higher" is the part of q beyond its quadratic. A "lag" is an earlier reading, which takes the
# place of a share of this one. A "level" adds to the link.
Role = Literal["q", "higher", "level", "gain", "offset", "lag"]


@dataclass(frozen=True, eq=False)
class Block:
    """Columns, with one row for each fitted shot, whose coefficients share a prior."""

    name: str
    role: Role
    columns: Array
    prior: Prior
    current: Array | None = None
    """If the columns are derivatives of something nonlinear, where they were taken."""
    gradient: Callable[[Array], Array] | None = None
    """From rows of coefficients, what each adds to the gradient of q at the centre."""
    matrix: Callable[[Array], Array] | None = None
    """The same for its Hessian."""
    third: Callable[[Array, Array], Array] | None = None
    """From coefficients and rows of steps, how the Hessian changes over each step."""


@dataclass(frozen=True, eq=False)
class Surface:
    """The landscape at rest, about a centre, which is a step from the sample's origin."""

    centre: Array
    top: float
    link: Link
    gradient: Array
    matrix: Array
    size: float  # a typical q
    thirds: tuple[Callable[[Array], Array], ...] = ()

    def third(self, steps: Array) -> Array:
        """How the matrix changes over each row of steps."""
        return sum(
            (part(steps) for part in self.thirds), np.zeros((len(steps), *self.matrix.shape))
        )

    @property
    def variation(self) -> float:
        """How far the link has bent by a typical q."""
        return float(self.link.variation(np.array(self.size)))


@dataclass(frozen=True, eq=False)
class Fitted:
    """For each fitted shot."""

    q: Array
    higher: Array  # the part of q beyond its quadratic
    gain: Array
    offset: Array
    predicted: Array
    variances: Array
    misfit: Array  # the part of the variance that is the model's fault
    leverage: Array  # the share of its own noise that the fit took up
    expected: Array  # its squared residual
    weights: Array  # for the next pass


@dataclass(frozen=True, eq=False)
class Resolution:
    """What the shots can tell apart, in whitened coordinates."""

    colouring: Array  # as in the frame
    whitening: Array
    noise: float  # the standard error of a slope, or of an entry of a free matrix
    curvature: float  # that could hide in the noise, along a mode

    def modes(self, matrix: Array) -> tuple[Array, Array]:
        """Its eigenvalues in these coordinates, and in columns, a survey's width along each."""
        values, axes = np.linalg.eigh(self.colouring.T @ matrix @ self.colouring)
        return values, self.colouring @ axes


@dataclass(frozen=True, eq=False)
class Solution:
    """A model's fit after some passes."""

    surface: Surface
    fitted: Fitted
    resolution: Resolution
    noise: Noise
    coefficients: Mapping[str, Array] = field(default_factory=dict)  # by block
    matrices: Mapping[str, Array] = field(default_factory=dict)  # each block's part of the matrix
    freedom: Mapping[str, float] = field(default_factory=dict)  # effective parameters, by block
    nonlinearity: float = 0.0  # the higher terms' share of q, less what noise alone would give
    bias: float = 0.0  # the share of the matrix by which the orders beyond those may err
    passes: int = 0
    errors: Mapping[str, Array] = field(default_factory=dict)  # draws by block, once it has settled

    @property
    def act_alone(self) -> bool:
        """Whether the controls do, rather than through a few sums of them."""
        sums = self.matrices.get("couplings", 0) + self.matrices.get("leading", 0)
        return bool(np.linalg.norm(sums) <= np.linalg.norm(self.surface.matrix) / 2)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """What a term builds its columns from: the last pass's solution, about its new centre."""

    sample: Sample
    last: Solution
    frame: Frame
    weights: Array
    level: Array  # top + link(q)
    slope: Array  # of the reading against q

    @cached_property
    def gradients(self) -> Array:
        """Of q, at each shot."""
        surface = self.last.surface
        return self.frame.times(surface.matrix) + surface.gradient.astype(self.frame.odd.dtype)

    @cached_property
    def quadratic(self) -> Array:
        """The quadratic part of q, in units of a typical q."""
        return self.frame.form(self.last.surface.matrix) / self.last.surface.size

    @cached_property
    def slope_sensitivity(self) -> Array:
        """How much each of the link's coefficients raises its log slope where the shots tell."""
        information = self.weights * (self.slope * np.minimum(self.frame.radius2, 2)) ** 2
        surface, q = self.last.surface, self.last.fitted.q
        # It is the reading that stays, so a shot also slides along the link as that changes.
        rises = surface.link.terms(q) - surface.link.slides(np.minimum(q, surface.size))
        return rises @ information / information.sum()

    def current(self, name: str, count: int) -> Array:
        return self.last.coefficients.get(name, np.zeros(count))


class Term:
    """One effect on the readings. Most terms need only `blocks`."""

    first_pass = 0  # A term that builds on the others waits until they have been fitted.

    def blocks(self, at: Linearisation) -> Iterable[Block | Couplings]:
        raise NotImplementedError

    def displacement(self, sample: Sample, coefficients: Mapping[str, Array]) -> Array | float:
        """How far from its setpoint each fitted shot really was."""
        return 0.0

    def findings(self, sample: Sample, solution: Solution) -> Iterable[Finding]:
        """What to tell the user."""
        return ()


@dataclass(frozen=True, eq=False)
class Model:
    """The terms. The link and the noise are one family each, whose member the fit finds."""

    terms: tuple[Term, ...]
    link_from: int  # the pass
