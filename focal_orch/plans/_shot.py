"""One shot: set, wait, trigger, wait, read, and store it or not at all.

A catalog gives a camera's k-th frame to the k-th row, so there must be as many of one as of the
other. A bad shot's row gets a frame too, and an interrupted shot's frame gets a discarded row.
"""

import contextlib
import logging
import math
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from bluesky.utils import Msg, MsgGenerator, RunEngineControlException

from focal_orch._bluesky import declared_keys
from focal_orch._runs._objective import value_of
from focal_orch._runs._schema import BEYOND, COEFFICIENTS, SPARE_FRAME
from focal_orch._shots import Outcome, Request
from focal_orch._space import Array
from focal_orch.plans._actions import PATIENCE, Actor, Fault, Interrupted, Started, sentence
from focal_orch.plans._camera import Camera
from focal_orch.plans._declared import values
from focal_orch.plans._discards import Discards
from focal_orch.plans._engine import Engine
from focal_orch.plans._guard import Guard
from focal_orch.plans._limits import breach
from focal_orch.plans._records import Record, drop
from focal_orch.plans._rig import Rig
from focal_orch.plans._stand_in import StandIn

logger = logging.getLogger("focal_orch")

_LONGEST_EXPOSURE = 120.0  # seconds to wait for an abandoned shot's frame, unless given a timeout

Verdict = tuple[float, str, bool]  # the objective, any fault, and whether that is a breach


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
        self._cameras = [] if engine.dry else [Camera(device) for device in rig.cameras]
        self._stand_ins: list[StandIn] = []
        self._labels: dict[str, Any] = {}  # of the last shot that was begun
        self._target = rig.present  # of the last move that was begun
        self._settled: int | None = None  # the interruptions so far, when that move ended
        self._unsure = False  # that they are still there, as after a controller's fault
        self.latest: tuple[Array, float] | None = None  # the last shot, if only half stored
        self._left = self._arrived = self._triggered = 0.0
        self.discards = Discards(engine, guard.policy.retake)
        self.rows = 0
        self.broken = self._evaluated = False  # whether the objective raised on its first reading

    def take(self, requests: Iterable[Request], evaluation: int) -> MsgGenerator[list[Taken]]:
        """The first of them, or none if interrupted."""
        self._actor.begin()
        request = next(iter(requests))
        try:
            yield from self._engine.await_suspenders()
            self._actor.check()
            yield from self._store_spare_frames(self._policy.max_failures, _LONGEST_EXPOSURE)
            setting = self._guard.setting(request.point)
            self._labels = self._labelled(request, setting, evaluation)
            readings, value, fault, beyond = yield from self._measure(request, setting)
            yield from self._read_record(value, fault, beyond)
        except Interrupted:
            yield from drop(self._engine)
            return []
        self.latest = request.point, value
        self._note([setting], [(value, fault, beyond)])
        yield from self._save()
        outcome = request.id, value, self._record.time, self._rig.readback(readings), beyond
        return [Taken(*outcome, request=request, fault=fault, **self._timing(1))]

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

    def _labelled(self, request: Request, setting: Array, evaluation: int) -> dict[str, Any]:
        labels = {"evaluation": evaluation, "stage": request.stage, **request.labels}
        labels |= {"role": request.role, "request": request.id, "pair": request.pair}
        labels["setpoint"] = setting
        return labels | {COEFFICIENTS: request.point} if self._guard.in_basis else labels

    def _note(self, settings: Iterable[Array], verdicts: list[Verdict]) -> None:
        """Of the next rows."""
        rows = range(self.rows + 1, self.rows + 1 + len(verdicts))
        for row, setting, (_, fault, beyond) in zip(rows, settings, verdicts, strict=False):
            self._guard.note(row, setting, bool(fault), beyond)
        self.discards.doubt(rows)
        self._guard.vouch(self.discards.doubtful, self.discards.rows)

    def _timing(self, shots: int) -> dict[str, Any]:
        return {
            "move_time": self._arrived - self._left,
            "waited": self._triggered - self._arrived,
            "read_time": (time.perf_counter() - self._triggered) / shots,
            "interruptions": self._engine.interruptions,
        }

    def _tidy(self) -> MsgGenerator[None]:
        with logged("A camera's last frame has no row."):
            while any(camera.frames or camera.exposure is not None for camera in self._cameras):
                self._actor.begin()
                with contextlib.suppress(Interrupted):
                    yield from drop(self._engine)
                    yield from self._store_spare_frames(1, PATIENCE)
        with logged("The discarded shots were not stored."):
            yield from self.discards.written()

    def _measure(
        self, request: Request, setting: Array
    ) -> MsgGenerator[tuple[Any, float, str, bool]]:
        """The readings, the objective, any fault, and whether that is a breach of the limits."""
        rig = self._rig
        try:
            if request.move:
                yield from self._set(setting)
            if (early := self._arrived + request.after - time.perf_counter()) > 0:
                yield from self._actor.step(Msg("sleep", None, early))
            self._triggered = time.perf_counter()
            yield from self._expose(rig.triggered, self._cameras)
            yield from self._create()
            readings = values((yield from self._actor.read(self._with_cameras(rig.readables))))
        except Fault as fault:
            self._unsure = True
            yield from drop(self._engine)
            yield from self._fetch_abandoned(_LONGEST_EXPOSURE)
            yield from self._ensure_frames(self._policy.max_failures, _LONGEST_EXPOSURE)
            yield from self._read_blanks()
            return {}, math.nan, str(fault), False
        return readings, *self._judged(readings)

    def _judged(self, readings: Mapping[str, Any]) -> Verdict:
        if self._engine.dry:
            return 0.0, "", False
        problem, beyond = breach(self._policy.limits, readings)
        if problem:
            return math.nan, problem, beyond
        rig, first, self._evaluated = self._rig, not self._evaluated, True
        try:
            if math.isfinite(value := value_of(rig.objective, readings)):
                return value, "", False
            problem = f"was {value}"
        except Exception as error:
            problem, self.broken = f"raised {sentence(error)}", self.broken or first
        detectors, name = ", ".join(d.name for d in rig.detectors), rig.objective_name
        return math.nan, f"{detectors}: the objective {name.removesuffix('()')} {problem}", False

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

    def _expose(self, devices: list[Any], cameras: list[Camera]) -> MsgGenerator[None]:
        """Trigger the devices, and fetch a frame from each of the cameras."""
        started: Started = []
        try:
            yield from self._actor.act("trigger", [(device,) for device in devices], started)
        finally:
            for camera in cameras:
                camera.exposure = next((s for d, s in started if d is camera.device), None)
        for camera in cameras:
            if problem := (yield from self._engine.result_of(camera.fetch())):
                self._actor.check()
                raise Fault(f"{camera.name}: {problem}")

    def _fetch_abandoned(self, patience: float) -> MsgGenerator[None]:
        for camera in self._cameras:
            if camera.exposure is not None:
                yield from self._actor.outwait([camera.exposure], patience)
                yield from self._engine.result_of(camera.fetch())

    def _ensure_frames(self, tries: int, patience: float) -> MsgGenerator[None]:
        """Trigger the cameras that have no frame for the next row."""
        for camera in self._cameras:
            devices, failures = [d for d in self._rig.triggered if d is camera.device], 0
            while not camera.frames:
                self._actor.check()
                try:
                    yield from self._expose(devices, [camera])
                except Fault as fault:
                    yield from self._fetch_abandoned(patience)
                    if (failures := failures + 1) >= tries and not camera.frames:
                        self._actor.check()
                        raise Fault(
                            f"Stopped, as a row needs a frame and none came in {tries} more tries "
                            f"from {str(fault).rstrip('.')}. Mend that, then resume the run."
                        ) from fault

    def _store_spare_frames(self, tries: int, patience: float) -> MsgGenerator[None]:
        yield from self._fetch_abandoned(patience)
        while spare := [camera.name for camera in self._cameras if camera.frames]:
            yield from self._ensure_frames(tries, patience)
            self.discards.open()
            yield from self.discards.written()
            yield from self._read_blanks()
            yield from self._read_record(math.nan, ", ".join(spare) + SPARE_FRAME)
            self.discards.write(self.rows + 1)  # first, so that no crash leaves the row to count
            yield from self._save()

    def _create(self) -> MsgGenerator[None]:
        if not self._stand_ins:
            self._record.values = self._fields(self._labels, math.nan, "", False)
            devices = self._rig.readables
            answer = yield from self._engine.declare(*devices, self._record, stream="primary")
            self._stand_ins = [StandIn(device) for device in devices]
            for stand_in in *self._stand_ins, *self._cameras:
                stand_in.keys = declared_keys(answer, stand_in)
        yield from self._actor.step(Msg("create", name="primary"))

    def _read_blanks(self) -> MsgGenerator[None]:
        yield from self._create()
        yield from self._actor.read(self._with_cameras(self._stand_ins), blame=False)

    def _read_record(self, value: float, fault: str, beyond: bool = False) -> MsgGenerator[None]:
        self._record.values = self._fields(self._labels, value, fault, beyond)
        yield from self._actor.step(Msg("read", self._record))

    def _save(self) -> MsgGenerator[None]:
        self.rows += 1
        for camera in self._cameras:
            camera.advance()
        # Only now does it show whether a detector that can write files has been set to.
        self._cameras = [camera for camera in self._cameras if camera.writes_files]
        yield from self._engine.send(Msg("save"))

    def _fields(
        self, labels: dict[str, Any], value: float, fault: str, beyond: bool
    ) -> dict[str, Any]:
        """The plan's own, in a row."""
        fields, prefix = labels | {"objective": value, "fault": fault}, self._rig.prefix
        fields |= {BEYOND: beyond} if self._policy.limits else {}
        return {prefix + name: field for name, field in fields.items()} if prefix else fields

    def _with_cameras(self, readers: list[Any]) -> list[Any]:
        cameras = {camera.name: camera for camera in self._cameras}
        return [cameras.get(reader.name, reader) for reader in readers]


@contextlib.contextmanager
def logged(consequence: str) -> Iterator[None]:
    try:
        yield
    except RunEngineControlException:
        raise
    except Exception as error:
        logger.warning("%s %s", consequence, error)
