"""What the plans that work along a known Hessian's modes have in common."""

import logging
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from bluesky.utils import MsgGenerator

from focal_orch._keywords import Controls, read_start, real_number
from focal_orch._shots import Request
from focal_orch._space import Allowed, Array
from focal_orch.hessian import HessianResult
from focal_orch.hessian._robustness import check_fitted
from focal_orch.plans._engine import Engine
from focal_orch.plans._executor import Executor
from focal_orch.plans._guard import Handling
from focal_orch.plans._rig import Rig
from focal_orch.plans._run import inspect
from focal_orch.plans._script import Script
from focal_orch.search._aids import in_terms_of, run_of
from focal_orch.search._prior import WIDEST
from focal_orch.search._ways import BACK, Ways

logger = logging.getLogger("focal_orch")

_FEWEST_STEPS = 6  # whole numbers, from the top to the edge of its survey


class Moving(Handling, total=False):
    """Those, and how the controls move, for plans that would otherwise do as an earlier run did."""

    bounds: Any
    allowed: Allowed | None
    basis: Any
    max_move: Any
    approach: Any


def with_hessian(rig: Rig, options: dict[str, Any], *more: str) -> MsgGenerator[Engine]:
    """`inspect`, for a plan whose `options` are its prior, those of `Moving`, and any `more`."""
    for name in options.keys() - {"prior", *Moving.__annotations__, *more}:
        raise TypeError(f"unknown keyword {name!r}")
    engine = yield from inspect(rig, options, strict=True)
    result = options["prior"]
    # These plans take small steps, and assume that those are made as asked.
    if rig.whole.any() and result.measured is not None and not vars(result)["_embedding"]:
        steep = np.diag(result.matrix) * _FEWEST_STEPS**2 / 2 > _surveyed_loss(result)
        if coarse := Controls(len(steep), result.names).listed(steep & rig.whole):
            raise ValueError(
                f"{coarse} takes whole numbers, and the peak is too few of them wide for this "
                "plan's small steps. To regain the optimum, use focal with prior= and "
                "goal='optimum'."
            )
    return engine


def _surveyed_loss(result: HessianResult) -> float:
    """As far down as the survey went."""
    return float(np.quantile(np.abs(np.asarray(result.measured) - result.signal), 0.75))


def warn_if_untrusted(result: HessianResult) -> None:
    if not result.trusted:
        logger.warning("The Hessian is not trusted. %s", result.warnings[0])


class Walk(Script):
    """Steps along a Hessian's modes, of which the outermost are meant to cost `loss`."""

    def __init__(self, executor: Executor, prior: HessianResult, loss: float | None) -> None:
        self.settings = settings = executor.settings
        self.result = result = in_terms_of(prior, settings)  # in the coefficients of any basis
        sizes = settings if settings.basis else run_of(prior) or settings
        reach = np.minimum(WIDEST * sizes.space.unit, sizes.max_step)
        if sizes.log:  # Its Hessian holds only for steps that are a small share of it.
            reach = np.where(sizes.log, np.minimum(reach, WIDEST * settings.x0), reach)
        reach = 1 / np.abs(result.eigenvectors / reach[:, None]).max(axis=0)
        self.ways = Ways(settings.reachable.space, result.eigenvectors, result.eigenvalues, reach)
        self.caution = np.ones(len(reach))  # the share of each width that kept to the limits
        loss = _surveyed_loss(result) if loss is None else loss
        self.loss = real_number("loss", loss, 0, math.inf)
        self.args = {"run": vars(result)["_run"].get("uid"), "loss": self.loss}  # to be stored
        super().__init__(executor, self.ways.space.confine(settings.x0))

    @classmethod
    def along(
        cls, run: Any, rig: Rig, x0: Any, loss: float | None, keywords: Mapping[str, Any]
    ) -> MsgGenerator[Self]:
        """Read a Hessian, and check it against the devices."""
        engine = yield from with_hessian(rig, options := {"prior": run, **keywords})
        result, before = options["prior"], run_of(options["prior"])
        check_fitted(result)
        warn_if_untrusted(result)
        n, names = len(result.setting), before.real.names if before else result.names
        if not (x0 is None or isinstance(x0, Mapping)) and np.size(x0) != n:
            raise ValueError(f"x0 has {np.size(x0)} controls, and the Hessian has {n}")
        # A function's result may know the devices by other names.
        names = rig.names if {*(names or ())} == {*(rig.names or ())} else names or rig.names
        start = read_start(result.setting if x0 is None else x0, names, result.setting)[0]
        return cls(Executor.of(engine, rig, start, options | {"names": names}), result, loss)

    def widths(self, share: float = 1.0) -> Array:
        """The amplitudes that cost `loss`, but within a `share` of each control's reach."""
        return self.caution * np.minimum(self.ways.widths(self.loss), share * self.ways.reach)

    def retreat(self, request: Request) -> bool:
        """Shorter steps along its mode, or along all if it was on the centre."""
        mode = request.labels["mode"]
        self.caution[mode - 1 if mode else slice(None)] *= BACK
        return True
