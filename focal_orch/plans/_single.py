"""One shot: set, wait, trigger, wait, read, and store it or not at all.

A catalog gives a camera's k-th frame to the k-th row, so there must be as many of one as of the
other. A bad shot's row gets a frame too, and an interrupted shot's frame gets a discarded row.
"""

import contextlib
import time
from collections.abc import Iterable
from typing import Any

from bluesky.utils import Msg, MsgGenerator

from focal_orch._bluesky import declared_keys
from focal_orch._runs._schema import SPARE_FRAME
from focal_orch._shots import Request
from focal_orch._space import Array
from focal_orch.plans._actions import PATIENCE, Fault, Interrupted, Started
from focal_orch.plans._camera import Camera
from focal_orch.plans._declared import values
from focal_orch.plans._engine import Engine
from focal_orch.plans._guard import Guard
from focal_orch.plans._records import StandIn, drop
from focal_orch.plans._rig import Rig
from focal_orch.plans._shot import Shooter, Taken, Verdict, logged

_LONGEST_EXPOSURE = 120.0  # seconds to wait for an abandoned shot's frame, unless given a timeout


class SingleShooter(Shooter):
    def __init__(self, engine: Engine, rig: Rig, guard: Guard) -> None:
        super().__init__(engine, rig, guard)
        self._cameras = [] if engine.dry else [Camera(device) for device in rig.cameras]
        self._stand_ins: list[StandIn] = []
        self._labels: dict[str, Any] = {}  # of the last shot that was begun

    def _take(self, requests: Iterable[Request], evaluation: int) -> MsgGenerator[list[Taken]]:
        yield from self._store_spare_frames(self._policy.max_failures, _LONGEST_EXPOSURE)
        request = next(iter(requests))
        setting = self._guard.setting(request.point)
        self._labels = self._labelled(request, setting, evaluation)
        readings, verdict = yield from self._measure(request, setting)
        yield from self._read_record(verdict)
        self.latest = request.point, verdict.value
        self._note([setting], [verdict])
        yield from self._save()
        shot = request, verdict, self._record.time, self._rig.readback(readings)
        return self._taken([shot])

    def _tidy(self) -> MsgGenerator[None]:
        with logged("A camera's last frame has no row."):
            while any(camera.frames or camera.exposure is not None for camera in self._cameras):
                self._actor.begin()
                with contextlib.suppress(Interrupted):
                    yield from drop(self._engine)
                    yield from self._store_spare_frames(1, PATIENCE)
        yield from super()._tidy()

    def _measure(self, request: Request, setting: Array) -> MsgGenerator[tuple[Any, Verdict]]:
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
            return {}, Verdict(fault=str(fault))
        return readings, self._judged(readings)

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
            yield from self._read_record(Verdict(fault=", ".join(spare) + SPARE_FRAME))
            self.discards.write(self.rows + 1)  # first, so that no crash leaves the row to count
            yield from self._save()

    def _create(self) -> MsgGenerator[None]:
        if not self._stand_ins:
            self._record.values = self._fields(self._labels, Verdict())
            devices = self._rig.readables
            answer = yield from self._engine.declare(*devices, self._record, stream="primary")
            self._stand_ins = [StandIn(device) for device in devices]
            for stand_in in *self._stand_ins, *self._cameras:
                stand_in.keys = declared_keys(answer, stand_in)
        yield from self._actor.step(Msg("create", name="primary"))

    def _read_blanks(self) -> MsgGenerator[None]:
        yield from self._create()
        yield from self._actor.read(self._with_cameras(self._stand_ins), blame=False)

    def _read_record(self, verdict: Verdict) -> MsgGenerator[None]:
        self._record.values = self._fields(self._labels, verdict)
        yield from self._actor.step(Msg("read", self._record))

    def _save(self) -> MsgGenerator[None]:
        self.rows += 1
        for camera in self._cameras:
            camera.advance()
        # Only now does it show whether a detector that can write files has been set to.
        self._cameras = [camera for camera in self._cameras if camera.writes_files]
        yield from self._engine.send(Msg("save"))

    def _with_cameras(self, readers: list[Any]) -> list[Any]:
        cameras = {camera.name: camera for camera in self._cameras}
        return [cameras.get(reader.name, reader) for reader in readers]
