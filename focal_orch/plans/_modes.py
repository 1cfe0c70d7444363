"""What the plans that work along a known Hessian's modes have in common."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from focal_orch._keywords import read_start, real_number
from focal_orch._runs import StoredRun, stored_result
from focal_orch._shots import CENTRE, Request
from focal_orch._space import Array, Space
from focal_orch.hessian import HessianResult
from focal_orch.hessian._robustness import check_fitted
from focal_orch.plans._engine import Engine
from focal_orch.plans._executor import Executor
from focal_orch.plans._resume import allowed_again, check_names
from focal_orch.plans._rig import Rig
from focal_orch.plans._run import settings_for, start_document
from focal_orch.plans._script import Script, Steps
from focal_orch.plans._shot import Taken
from focal_orch.search._bounds import read_bounds
from focal_orch.search._settings import Settings
from focal_orch.search._stages._probe import WIDEST

logger = logging.getLogger("focal_orch")

_LOOKS = 50  # along a mode, for the edge of the allowed region
_BACK = 0.6  # of a step that went too far


@dataclass(frozen=True, eq=False)
class Modes:
    """A fitted Hessian, and how far one may go along its eigenvectors."""

    result: HessianResult
    uid: str | None
    space: Space
    start: Array
    reach: Array  # the longest step of each control
    loss: float  # what the outermost shots are meant to cost
    caution: Array  # by mode: the share of its width that has not broken the limits

    @property
    def sign(self) -> int:
        return -1 if self.result.maximize else 1

    def width(self, mode: int, share: float = 1.0) -> float:
        """The amplitude that costs `loss`, but within a `share` of each control's reach."""
        vector, value = self.result.eigenvectors[:, mode], abs(self.result.eigenvalues[mode])
        longest = share / np.max(np.abs(vector) / self.reach)
        wanted = min(longest, np.sqrt(2 * self.loss / value) if value else np.inf)
        return float(self.caution[mode] * wanted)

    def room(self, centre: Array, mode: int, width: float) -> tuple[float, float]:
        """The lowest and highest amplitudes, up to `width`, that are in bounds and allowed."""
        vector = self.result.eigenvectors[:, mode]
        moving = np.abs(vector) > 1e-12
        walls = (np.array([self.space.low, self.space.high]) - centre)[:, moving] / vector[moving]
        ends = max(-width, walls.min(axis=0).max()), min(width, walls.max(axis=0).min())
        if self.space.allowed is None:
            return ends
        paths = (np.linspace(0, end, _LOOKS)[1:].tolist() for end in ends)
        low, high = ([0.0, *takewhile(partial(self._allows, centre, mode), p)][-1] for p in paths)
        return low, high

    def permitted(self, centre: Array, mode: int, amplitude: float) -> float:
        """The amplitude, or less if it hits a forbidden spot that was too small for `room`."""
        shorter = (amplitude * _BACK**times for times in range(_LOOKS))
        return next(filter(partial(self._allows, centre, mode), shorter), 0.0)

    def point(self, centre: Array, mode: int, amplitude: float) -> Array:
        return self.space.confine(centre + amplitude * self.result.eigenvectors[:, mode])

    def _allows(self, centre: Array, mode: int, amplitude: float) -> bool:
        return self.space.allowed is None or self.space.allowed(self.point(centre, mode, amplitude))


class Walk:
    """Reads a Hessian and checks it against the devices, and then runs steps along its modes."""

    executor: Executor
    modes: Modes

    def __init__(self, rig: Rig, handling: Mapping[str, Any]) -> None:
        self._rig, self._handling = rig, handling

    def prepare(
        self, run: Any, x0: Any, bounds: Any, allowed: Any, loss: float | None
    ) -> MsgGenerator[Modes]:
        rig, engine = self._rig, (yield from Engine.attached())
        with engine.watching():
            result, stored = yield from engine.compute(lambda: _fitted(run))
            if stored:
                check_names(rig, stored)
            yield from rig.inspect(engine)
        n, names, entry = len(result.optimum), result.names or rig.names, vars(result)["_run"]
        rig.check_size("the Hessian", n)
        if rig.names and names != rig.names and set(names or ()) == set(rig.names):
            raise ValueError(f"the Hessian has the controls in the order {', '.join(names or ())}")
        if not (x0 is None or isinstance(x0, Mapping)) and np.size(x0) != n:
            raise ValueError(f"x0 has {np.size(x0)} controls, and the Hessian has {n}")
        start, controls = read_start(result.optimum if x0 is None else x0, names, result.optimum)
        low, high = read_bounds(bounds, controls, start)
        before = Settings.from_json(entry["settings"]) if entry else None  # A scan has none.
        if before and (bounds is None or isinstance(bounds, Mapping)):
            kept = np.array([pair is None for pair in controls.entries("bounds", bounds)])
            low, high = np.where(
                kept, np.clip([before.low, before.high], *rig.travel(n)), [low, high]
            )
        options = {"names": controls.names, "bounds": (low, high), "period": result.period}
        handling = {"limits": entry.get("handling", {}).get("limits"), **self._handling}
        for name in "max_move", "approach":
            options[name] = handling.pop(name, getattr(before, name, None))
        settings = settings_for(rig, start, options | {"allowed": allowed_again(allowed, before)})
        self.executor, space = Executor(engine, rig, settings, handling), settings.reachable.space
        reach = np.minimum(WIDEST * (before or settings).space.unit, (before or settings).max_step)
        if before and before.log:  # Its Hessian holds only for steps that are a small share of it.
            reach = np.where(before.log, np.minimum(reach, WIDEST * settings.x0), reach)
        if loss is None:  # as far down as the survey went
            loss = float(np.quantile(np.abs(np.asarray(result.measured) - result.signal), 0.75))
        loss = real_number("loss", loss, 0, math.inf)
        if not result.trusted:
            logger.warning("The Hessian is not trusted. %s", result.warnings[0])
        uid = stored.uid if stored else None
        self.modes = Modes(result, uid, space, space.confine(settings.x0), reach, loss, np.ones(n))
        return self.modes

    def run(
        self, name: str, args: dict[str, Any], md: Any, steps: Callable[[], Steps[dict[str, Any]]]
    ) -> MsgGenerator[dict[str, Any]]:
        def last_centre(shots: list[Taken]) -> Array:
            centres = (shot.request.point for shot in shots if shot.request.role == CENTRE)
            return [self.modes.start, *centres][-1]

        script = Script(self.executor, steps, last_centre, self._retreat)
        args = {"run": self.modes.uid, **args, **self._handling}
        uid = yield from self.executor.run(script, start_document(name, self._rig, args, md))
        return {**script.found, "uid": uid}

    def _retreat(self, request: Request) -> None:
        """Shorter steps along its mode, or along all if it was on the centre."""
        mode = request.labels["mode"]
        self.modes.caution[mode - 1 if mode else slice(None)] *= _BACK


def _fitted(run: Any) -> tuple[HessianResult, StoredRun | None]:
    if isinstance(run, HessianResult):
        check_fitted(run)
        if run.scales is not None:
            raise ValueError(
                "a scaled result is not in the devices' units. Give the one it came from."
            )
        return run, None
    stored = StoredRun(run).latest()
    if (result := stored_result(stored)) is None:
        raise ValueError(
            f"run {stored.uid[:8]} did not finish. Resume it, or give recover_hessian(run) instead."
        )
    check_fitted(result)
    return result, stored
