"""What the plans that work along a known Hessian's modes have in common."""

import logging
import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from typing import Any, TypeVar

import numpy as np
from bluesky.utils import Msg, MsgGenerator

from focal_orch._runs import StoredRun, stored_result
from focal_orch._space import Array, Space
from focal_orch.hessian import HessianResult
from focal_orch.hessian._robustness import check_fitted
from focal_orch.plans._actions import Fault
from focal_orch.plans._engine import Engine
from focal_orch.plans._records import Streams
from focal_orch.plans._resume import _check_names, allowed_again
from focal_orch.plans._rig import Rig
from focal_orch.plans._run import Handling, Policy, staged_run, start_document
from focal_orch.plans._shot import Shooter
from focal_orch.search._bounds import read_bounds
from focal_orch.search._controls import read_start
from focal_orch.search._fence import check_region
from focal_orch.search._settings import Options, _real, resolve
from focal_orch.search._stages._probe import WIDEST

logger = logging.getLogger("focal_orch")

_LOOKS = 50  # along a mode, for the edge of the allowed region
_BACK = 0.6  # of a step that went too far

T = TypeVar("T")
# Yields a point with its labels, is sent the reading there, and returns what it found.
Steps = Generator[tuple[Array, dict[str, Any]], float, T]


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
    """Takes the shots of some `Steps`, through bad readings, pauses and suspensions."""

    engine: Engine
    modes: Modes

    def __init__(self, rig: Rig, handling: Mapping[str, Any]) -> None:
        for name in handling.keys() - Handling.__annotations__.keys():
            raise TypeError(f"unknown keyword {name!r}")
        self._rig, self._handling, self._policy = rig, handling, Policy(**handling)

    def prepare(
        self, run: Any, x0: Any, bounds: Any, allowed: Any, loss: float | None
    ) -> MsgGenerator[Modes]:
        """Read the Hessian and check it against the devices. Nothing moves."""
        rig = self._rig
        self.engine = engine = yield from Engine.attached()
        with engine.watching():
            result, stored = yield from engine.compute(lambda: _fitted(run))
            if stored:
                _check_names(rig, stored)
            rig.allowed = allowed_again(allowed, stored)
            yield from rig.inspect(engine)
        n = len(result.optimum)
        rig.check_size("the Hessian", n)
        if not (x0 is None or isinstance(x0, Mapping)) and np.size(x0) != n:
            raise ValueError(f"x0 has {np.size(x0)} controls, and the Hessian has {n}")
        start, controls = read_start(
            result.optimum if x0 is None else x0, result.names or rig.names, result.optimum
        )
        low, high = rig.bounds(*read_bounds(bounds, controls, start))
        if stored and (bounds is None or isinstance(bounds, Mapping)):
            kept = np.array([pair is None for pair in controls.entries("bounds", bounds)])
            low = np.where(kept, np.maximum(low, stored.settings.low), low)
            high = np.where(kept, np.minimum(high, stored.settings.high), high)
        options: Options = {"names": controls.names, "bounds": (low, high), "period": result.period}
        settings = resolve(start, 1, options | {"allowed": rig.allowed})
        space = settings.space
        self.best = space.confine(settings.x0)
        check_region(settings, self.best)
        if stored and "limits" not in self._handling:
            self._policy = replace(self._policy, limits=stored.entry["handling"].get("limits"))
        self._policy = self._policy.checked(rig, settings)
        reach = WIDEST * (stored.settings.space if stored else space).unit
        reach = np.minimum(reach, stored.settings.max_step if stored else np.inf)
        if loss is None:  # as far down as the survey went
            loss = float(np.quantile(np.abs(np.asarray(result.measured) - result.signal), 0.75))
        loss = _real("loss", loss, 0, math.inf)
        if not result.trusted:
            logger.warning("The Hessian is not trusted. %s", result.warnings[0])
        uid = stored.uid if stored else None
        self.modes = Modes(result, uid, space, self.best, reach, loss, np.ones(n))
        return self.modes

    def run(
        self, name: str, args: dict[str, Any], md: Any, steps: Callable[[], Steps[dict[str, Any]]]
    ) -> MsgGenerator[dict[str, Any]]:
        """Store the shots, and then their findings as the one event of the stream `findings`."""
        start = start_document(
            name, self._rig, {"run": self.modes.uid, **args, **self._handling}, md
        )
        self._shooter = Shooter(self.engine, self._rig, self._policy)
        self._streams = Streams(self.engine)
        found: dict[str, Any] = {}

        def shots() -> MsgGenerator[None]:
            try:
                found.update((yield from self._shoot(steps)))
                yield from self._shooter.finish()
                yield from self._streams.write("findings", found)
                yield from self._shooter.move(self.best)
            except Exception:
                yield from self._shooter.park(self.best)
                raise

        uid = yield from staged_run(self.engine, self._rig, shots(), start)
        return found | {"uid": uid}

    def _shoot(self, make_steps: Callable[[], Steps[T]]) -> MsgGenerator[T]:
        engine, shooter = self.engine, self._shooter
        told: list[tuple[int, float]] = []  # the row and the value of each good reading
        steps, sent, failures = make_steps(), 0, 0
        shot: Any = next(steps)
        breaches = 0
        while True:
            yield from engine.send(Msg("checkpoint"))
            if engine.suspended:
                # A suspender trips late. Forget the last shots, and work through the rest afresh.
                discarded = yield from shooter.discards.take_back()
                told = [entry for entry in told if entry[0] not in discarded]
                steps, sent, failures = make_steps(), 0, 0
                shot = next(steps)
                continue
            try:
                for _, reading in told[sent:]:
                    shot, sent = steps.send(reading), sent + 1
            except StopIteration as end:
                return end.value
            point, labels = shot
            if labels["stage"] == "reference":
                self.best = point
            value = yield from shooter.take(point, evaluation=len(told) + 1, **labels)
            if value is None:
                continue
            failures = failures + 1 if math.isnan(value) else 0
            if shooter.beyond and not engine.suspended:
                if (breaches := breaches + 1) >= self._policy.max_failures:
                    raise Fault(
                        f"Stopped after {breaches} shots beyond the limits. {shooter.fault}"
                    )
                # Begin again with shorter steps: along this mode, or along all if on the centre.
                self.modes.caution[labels["mode"] - 1 if labels["mode"] else slice(None)] *= _BACK
                told, steps, sent = [], make_steps(), 0
                shot = next(steps)
            elif not failures:
                told.append((shooter.rows, value))
            elif failures >= self._policy.max_failures and not engine.suspended:
                raise Fault(
                    f"Stopped after {failures} bad readings in a row, the last from {shooter.fault}"
                )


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
