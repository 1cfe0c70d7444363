"""What single shots and bursts share: the moves, the verdict on a reading, and a row's fields."""

import contextlib
import logging
import math
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from bluesky.utils import MsgGenerator, RunEngineControlException

from focal_orch._runs._objective import value_of
from focal_orch._runs._schema import BEYOND, COEFFICIENTS
from focal_orch._shots import Outcome, Request
from focal_orch._space import Array
from focal_orch.plans._actions import PATIENCE, Actor, Interrupted, sentence
from focal_orch.plans._discards import Discards
from focal_orch.plans._engine import Engine
from focal_orch.plans._guard import Guard
from focal_orch.plans._limits import breach
from focal_orch.plans._records import Record, drop
from focal_orch.plans._rig import Rig

logger = logging.getLogger("focal_orch")


class Verdict(NamedTuple):
    value: float = math.nan  # of the objective
    fault: str = ""
    beyond: bool = False  # whether that is a breach of the limits


@dataclass(frozen=True, eq=False, kw_only=True)
class Taken(Outcome):
    """An outcome, and how the shot went. Times are in seconds."""

    request: Request
    fault: str
    move_time: float  # of the last move
    waited: float  # from its end to the trigger
    read_time: float  # to trigger, read and store; in a burst, its share of that
    interruptions: int  # in the run so far


class Shooter:
    """Takes shots into the `primary` stream, with the plan's own fields beside the readings."""

    def __init__(self, engine: Engine, rig: Rig, guard: Guard) -> None:
        self._engine, self._rig, self._guard, self._policy = engine, rig, guard, guard.policy
        self._actor = Actor(engine, guard.policy.timeout)
        self._record = Record("focal", {}, [rig.prefix + "objective"], engine.tabled)
        self._target = rig.present  # of the last move that was begun
        self._settled: int | None = None  # the interruptions so far, when that move ended
        self._unsure = False  # that they are still there, as after a controller's fault
        self.latest: tuple[Array, float] | None = None  # the last shot, if only half stored
        self._left = self._arrived = self._triggered = 0.0
        self.discards = Discards(engine, guard.policy.retake)
        self.rows = 0
        self.broken = self._evaluated = False  # whether the objective raised on its first reading

    def take(self, requests: Iterable[Request], evaluation: int) -> MsgGenerator[list[Taken]]:
        """The first of them, or as many as fit a table; none if interrupted."""
        self._actor.begin()
        try:
            yield from self._engine.await_suspenders()
            self._actor.check()
            return (yield from self._take(requests, evaluation))
        except Interrupted:
            yield from drop(self._engine)
            return []

    def move(self, point: Array) -> MsgGenerator[None]:
        """Set the controls and see them arrive, whatever interrupts."""
        while True:
            self._actor.begin()
            with contextlib.suppress(Interrupted):
                return (yield from self._set(point))

    def finish(self) -> MsgGenerator[None]:
        """After the last shot. From here on, no suspension takes any back."""
        self.discards.settle()
        yield from self._tidy()

    def park(self, best: Array) -> MsgGenerator[None]:
        """After an abort or a failure, whose cause nothing that goes wrong here may hide."""
        yield from drop(self._engine)
        with logged("The controls did not reach their on_abort setting."):
            self._guard.vouch(0, self.discards.rows)
            here = best if self._target is None else self._target
            if (point := self._guard.parking(best, here)) is not None:
                yield from self._actor.outwait(self._actor.statuses, PATIENCE)
                yield from self.move(point)
        yield from self._tidy()

    def _take(self, requests: Iterable[Request], evaluation: int) -> MsgGenerator[list[Taken]]:
        raise NotImplementedError

    def _labelled(self, request: Request, setting: Array, evaluation: int) -> dict[str, Any]:
        labels = {"evaluation": evaluation, "stage": request.stage, **request.labels}
        labels |= {"role": request.role, "request": request.id, "pair": request.pair}
        labels["setpoint"] = setting
        return labels | {COEFFICIENTS: request.point} if self._guard.in_basis else labels

    def _fields(self, labels: dict[str, Any], verdict: Verdict) -> dict[str, Any]:
        """The plan's own, in a row."""
        fields = labels | {"objective": verdict.value, "fault": verdict.fault}
        fields |= {BEYOND: verdict.beyond} if self._policy.limits else {}
        prefix = self._rig.prefix
        return {prefix + name: field for name, field in fields.items()} if prefix else fields

    def _note(self, settings: Iterable[Array], verdicts: list[Verdict]) -> None:
        """Of the next rows."""
        rows = range(self.rows + 1, self.rows + 1 + len(verdicts))
        for row, setting, (_, fault, beyond) in zip(rows, settings, verdicts, strict=False):
            self._guard.note(row, setting, bool(fault), beyond)
        self.discards.doubt(rows)
        self._guard.vouch(self.discards.doubtful, self.discards.rows)

    def _taken(self, shots: list[tuple[Request, Verdict, float, Array | None]]) -> list[Taken]:
        """Those of the last move and trigger, each with its time and its readback."""
        timing: dict[str, Any] = {
            "move_time": self._arrived - self._left,
            "waited": self._triggered - self._arrived,
            "read_time": (time.perf_counter() - self._triggered) / len(shots),
            "interruptions": self._engine.interruptions,
        }
        return [
            Taken(request.id, value, when, readback, beyond, request=request, fault=fault, **timing)
            for request, (value, fault, beyond), when, readback in shots
        ]

    def _tidy(self) -> MsgGenerator[None]:
        with logged("The discarded shots were not stored."):
            yield from self.discards.written()

    def _judged(self, readings: Mapping[str, Any]) -> Verdict:
        if self._engine.dry:
            return Verdict(0.0)
        problem, beyond = breach(self._policy.limits, readings)
        if problem:
            return Verdict(fault=problem, beyond=beyond)
        rig, first, self._evaluated = self._rig, not self._evaluated, True
        try:
            if math.isfinite(value := value_of(rig.objective, readings)):
                return Verdict(value)
            problem = f"was {value}"
        except Exception as error:
            problem, self.broken = f"raised {sentence(error)}", self.broken or first
        detectors, name = ", ".join(d.name for d in rig.detectors), rig.objective_name
        return Verdict(fault=f"{detectors}: the objective {name.removesuffix('()')} {problem}")

    def _whereabouts(self) -> MsgGenerator[tuple[Array | None, bool]]:
        """And whether they were lost: after a pause or a failed move, they may be anywhere."""
        afresh = self._settled != self._engine.interruptions
        if afresh and self._guard.walks:
            return (yield from self._rig.locate(self._engine)), afresh
        return self._target, afresh

    def _set(self, point: Array) -> MsgGenerator[None]:
        self._left, guard = time.perf_counter(), self._guard
        here, afresh = yield from self._whereabouts()
        before = None if afresh or self._unsure else here
        self._settled, self._unsure = None, False
        for step in guard.route(here, point, afresh):
            self._target = guard.checked(step)
            for moves in self._rig.moves(self._target, before):
                yield from self._actor.act("set", moves)
            before = self._target
        self._arrived, self._settled = time.perf_counter(), self._engine.interruptions


@contextlib.contextmanager
def logged(consequence: str) -> Iterator[None]:
    try:
        yield
    except RunEngineControlException:
        raise
    except Exception as error:
        logger.warning("%s %s", consequence, error)
