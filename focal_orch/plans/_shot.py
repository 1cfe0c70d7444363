"""One shot: set, wait, trigger, wait, read, and store it or not at all.

A catalog gives a camera's k-th frame to the k-th row, so there must be as many of one as of the
other. A bad shot's row gets a frame too, and an interrupted shot's frame gets a discarded row.
"""

import contextlib
import logging
import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from bluesky.utils import Msg, MsgGenerator, RunEngineControlException

from focal_orch._bluesky import declared_keys
from focal_orch._runs._schema import BEYOND, SPARE_FRAME
from focal_orch._space import Array
from focal_orch.plans._actions import PATIENCE, Actor, Fault, Interrupted, Started
from focal_orch.plans._camera import Camera
from focal_orch.plans._discards import Discards
from focal_orch.plans._engine import Engine
from focal_orch.plans._limits import breach
from focal_orch.plans._records import Record, drop
from focal_orch.plans._rig import Rig
from focal_orch.plans._run import Policy
from focal_orch.plans._stand_in import StandIn

logger = logging.getLogger("focal_orch")

_LONGEST_EXPOSURE = 120.0  # seconds to wait for an abandoned shot's frame, unless given a timeout


class Shooter:
    """Takes shots into the `primary` stream, with the plan's own fields beside the readings."""

    def __init__(self, engine: Engine, rig: Rig, policy: Policy) -> None:
        self._engine, self._rig, self._policy = engine, rig, policy
        self._actor = Actor(engine, policy.timeout)
        self._record = Record("focal", {}, [rig.prefix + "objective"])
        self._cameras = [] if engine.dry else [Camera(device) for device in rig.cameras]
        self._stand_ins: list[StandIn] = []
        self._labels: dict[str, Any] = {}  # of the last shot that was begun
        self._target = rig.present  # of the last move that was begun
        self.discards = Discards(engine, int(policy.retake))
        self.rows = 0
        self.fault = ""  # of the last stored shot
        self.beyond = False  # whether one of its readings broke the limits
        self.refuge: Array | None = None  # a setting that is known to keep to them
        self._sound: deque[tuple[int, Array]] = deque()  # the latest good shots, with their rows
        self._exposed = False  # whether the last readings that could tell broke them
        self.readback = rig.readback({})

    def take(self, point: Array, /, move: bool = True, **labels: Any) -> MsgGenerator[float | None]:
        """The objective, or NaN if the reading was bad; None, and no shot, if interrupted.

        The `labels` are stored with it. Without `move`, the controls are taken to be at `point`.
        """
        self._actor.begin()
        try:
            yield from self._engine.await_suspenders()
            self._actor.check()
            yield from self._store_spare_frames(int(self._policy.max_failures), _LONGEST_EXPOSURE)
            self._labels = {**labels, "setpoint": point}
            value, fault, beyond = yield from self._measure(point, move)
            yield from self._read_record(value, fault, beyond)
        except Interrupted:
            yield from drop(self._engine)
            return None
        self.fault, self.beyond = fault, beyond
        self._exposed = beyond or (self._exposed and bool(fault))
        if not fault:
            self._sound.append((self.rows + 1, point))
        self.discards.doubt(self.rows + 1)
        self._update_refuge(self.discards.doubtful)
        yield from self._save()
        return value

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
        with _logged("The controls did not reach their on_abort setting."):
            if (point := self._parking(best)) is not None:
                yield from self.move(point)
        yield from self._tidy()

    def _update_refuge(self, doubtful: int) -> None:
        """A shot that is discarded, as taken in the dark, vouches for no setting."""
        while len(self._sound) > doubtful:
            row, point = self._sound.popleft()
            if row not in self.discards.rows:
                self.refuge = point

    def _parking(self, best: Array) -> Array | None:
        choice, here = self._policy.on_abort, best if self._target is None else self._target
        if self._exposed:  # To stay would be to stay beyond the limits.
            self._update_refuge(0)
            here = best = next(p for p in (self.refuge, self._rig.present, here) if p is not None)
        if isinstance(choice, str):
            stay = here if self._exposed else None
            return {"stay": stay, "start": self._rig.present, "best": best}[choice]
        given = np.array(choice, float)
        return np.where(np.isnan(given), here, given)

    def _tidy(self) -> MsgGenerator[None]:
        with _logged("A camera's last frame has no row."):
            while any(camera.frames or camera.exposure is not None for camera in self._cameras):
                self._actor.begin()
                with contextlib.suppress(Interrupted):
                    yield from drop(self._engine)
                    yield from self._store_spare_frames(1, PATIENCE)
        with _logged("The discarded shots were not stored."):
            yield from self.discards.written()

    def _measure(self, point: Array, move: bool) -> MsgGenerator[tuple[float, str, bool]]:
        rig = self._rig
        try:
            if move:
                yield from self._set(point)
            yield from self._expose(rig.triggered, self._cameras)
            yield from self._create()
            readers = self._with_cameras(rig.readables)
            readings = yield from self._actor.step(Msg("read", *readers), readers)
        except Fault as fault:
            yield from drop(self._engine)
            yield from self._fetch_abandoned(_LONGEST_EXPOSURE)
            yield from self._ensure_frames(int(self._policy.max_failures), _LONGEST_EXPOSURE)
            yield from self._read_blanks()
            self.readback = rig.readback({})
            return math.nan, str(fault), False
        if self._engine.dry:
            return 0.0, "", False
        self.readback = rig.readback(readings)
        problem, beyond = breach(self._policy.limits, readings)
        return (math.nan, problem, beyond) if problem else (*rig.evaluate(readings), False)

    def _set(self, point: Array) -> MsgGenerator[None]:
        rounds, self._target = self._rig.moves(point), point
        for moves in rounds:
            yield from self._actor.act("set", moves)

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
            self._fill(math.nan, "")
            devices = self._rig.readables
            declare = Msg("declare_stream", None, *devices, self._record, name="primary")
            answer = yield from self._engine.ask(declare)
            self._stand_ins = [StandIn(device) for device in devices]
            for stand_in in *self._stand_ins, *self._cameras:
                stand_in.keys = declared_keys(answer, stand_in)
        yield from self._actor.step(Msg("create", name="primary"))

    def _read_blanks(self) -> MsgGenerator[None]:
        yield from self._create()
        yield from self._actor.step(Msg("read", *self._with_cameras(self._stand_ins)))

    def _read_record(self, value: float, fault: str, beyond: bool = False) -> MsgGenerator[None]:
        self._fill(value, fault, beyond)
        yield from self._actor.step(Msg("read", self._record))

    def _save(self) -> MsgGenerator[None]:
        self.rows += 1
        for camera in self._cameras:
            camera.advance()
        # Only now does it show whether a detector that can write files has been set to.
        self._cameras = [camera for camera in self._cameras if camera.writes_files]
        yield from self._engine.send(Msg("save"))

    def _fill(self, value: float, fault: str, beyond: bool = False) -> None:
        fields = self._labels | {"objective": value, "fault": fault}
        fields |= {BEYOND: beyond} if self._policy.limits else {}
        self._record.values = {self._rig.prefix + name: field for name, field in fields.items()}

    def _with_cameras(self, readers: list[Any]) -> list[Any]:
        cameras = {camera.name: camera for camera in self._cameras}
        return [cameras.get(reader.name, reader) for reader in readers]


@contextlib.contextmanager
def _logged(consequence: str) -> Iterator[None]:
    try:
        yield
    except RunEngineControlException:
        raise
    except Exception as error:
        logger.warning("%s %s", consequence, error)
