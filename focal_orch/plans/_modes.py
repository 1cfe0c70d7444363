"""What the plans that work along a known Hessian's modes have in common."""

import logging
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from focal_orch._keywords import Controls, read_start, real_number
from focal_orch._shots import CENTRE, Request
from focal_orch._space import Array
from focal_orch.hessian import HessianResult
from focal_orch.hessian._robustness import check_fitted
from focal_orch.plans._engine import Engine
from focal_orch.plans._executor import Executor
from focal_orch.plans._guard import Moving
from focal_orch.plans._rig import Rig
from focal_orch.plans._run import inspect
from focal_orch.plans._script import Script, Steps
from focal_orch.plans._shot import Taken
from focal_orch.search._aids import in_terms_of, run_of
from focal_orch.search._prior import WIDEST
from focal_orch.search._settings import Settings
from focal_orch.search._ways import BACK, Ways

logger = logging.getLogger("focal_orch")

_FEWEST_STEPS = 6  # whole numbers, from the top to the edge of its survey


def with_hessian(
    rig: Rig, options: dict[str, Any], moving: Mapping[str, Any]
) -> MsgGenerator[Engine]:
    """Add the `moving` keywords to `options`, read their `prior`, and inspect the devices."""
    for name in moving.keys() - Moving.__annotations__.keys():
        raise TypeError(f"unknown keyword {name!r}")
    options |= moving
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


class Walk:
    """Reads a Hessian and checks it against the devices, and then runs steps along its modes."""

    executor: Executor
    settings: Settings
    result: HessianResult  # in the coefficients of any basis
    ways: Ways
    loss: float  # what the outermost shots are meant to cost
    caution: Array  # by mode: the share of its width that has not broken the limits

    def __init__(self, rig: Rig, handling: Mapping[str, Any]) -> None:
        self._rig, self._handling = rig, handling

    def prepare(self, run: Any, x0: Any, loss: float | None, **options: Any) -> MsgGenerator[None]:
        rig, options["prior"] = self._rig, run
        engine = yield from with_hessian(rig, options, self._handling)
        result, before = options["prior"], run_of(options["prior"])
        check_fitted(result)
        warn_if_untrusted(result)
        n, names = len(result.setting), before.real.names if before else result.names
        if not (x0 is None or isinstance(x0, Mapping)) and np.size(x0) != n:
            raise ValueError(f"x0 has {np.size(x0)} controls, and the Hessian has {n}")
        # A function's result may know the devices by other names.
        names = rig.names if {*(names or ())} == {*(rig.names or ())} else names or rig.names
        start = read_start(result.setting if x0 is None else x0, names, result.setting)[0]
        self.executor = Executor.of(engine, rig, start, options | {"names": names})
        self.settings = settings = self.executor.settings
        self.result = result = in_terms_of(result, settings)
        sizes = settings if settings.basis or not before else before
        reach = np.minimum(WIDEST * sizes.space.unit, sizes.max_step)
        if sizes.log:  # Its Hessian holds only for steps that are a small share of it.
            reach = np.where(sizes.log, np.minimum(reach, WIDEST * settings.x0), reach)
        vectors, self.caution = result.eigenvectors, np.ones(len(reach))
        reach = 1 / np.abs(vectors / reach[:, None]).max(axis=0)
        self.ways = Ways(settings.reachable.space, vectors, result.eigenvalues, reach)
        loss = _surveyed_loss(result) if loss is None else loss
        self.loss = real_number("loss", loss, 0, math.inf)

    @property
    def start(self) -> Array:
        return self.ways.space.confine(self.settings.x0)

    def widths(self, share: float = 1.0) -> Array:
        """The amplitudes that cost `loss`, but within a `share` of each control's reach."""
        return self.caution * np.minimum(self.ways.widths(self.loss), share * self.ways.reach)

    def run(
        self, name: str, args: dict[str, Any], md: Any, steps: Callable[[], Steps[dict[str, Any]]]
    ) -> MsgGenerator[dict[str, Any]]:
        def last_centre(shots: list[Taken]) -> Array:
            centres = (shot.request.point for shot in shots if shot.request.role == CENTRE)
            return [self.start, *centres][-1]

        script = Script(self.executor, steps, last_centre, self._retreat)
        args = {"run": vars(self.result)["_run"].get("uid"), **args, **self._handling}
        uid = yield from script.run(name, args, md)
        return {**script.found, "uid": uid}

    def _retreat(self, request: Request) -> None:
        """Shorter steps along its mode, or along all if it was on the centre."""
        mode = request.labels["mode"]
        self.caution[mode - 1 if mode else slice(None)] *= BACK
