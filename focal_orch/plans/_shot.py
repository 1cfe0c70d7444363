"""One shot: set, wait, trigger, wait, read, and store it or not at all."""

import itertools
import logging
import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from bluesky.utils import FailedStatus, Msg, MsgGenerator, RunEngineControlException

from focal_orch import _bluesky, _ophyd
from focal_orch._space import Array
from focal_orch.plans._engine import Engine
from focal_orch.plans._records import Record, drop
from focal_orch.plans._rig import Rig

logger = logging.getLogger("focal_orch")

_PATIENCE = 5.0  # seconds for a device to finish what an abandoned shot asked of it
_TIDYING = 0.1  # seconds for a device's thread to be through with an action that it has finished
_groups = itertools.count()


class Fault(RuntimeError):
    """A device failed. The message names it."""


class _Interrupted(Exception):
    """The shot must be taken again, and is nobody's fault."""


class Shooter:
    """Takes shots into the `primary` stream, with the plan's own fields beside the readings."""

    def __init__(self, engine: Engine, rig: Rig, timeout: float | None) -> None:
        self._engine, self._rig, self._timeout = engine, rig, timeout
        self._triggers = [(device,) for device in rig.triggered]
        self._record = Record("focal", {}, [rig.prefix + "objective"])
        self._stand_ins: list[_StandIn] = []
        self._abandoned: list[Any] = []
        self._interruptions = 0
        self.rows = 0
        self.fault = ""  # of the last stored shot
        self.readback = rig.readback({})

    def take(self, point: Array, /, move: bool = True, **labels: Any) -> MsgGenerator[float | None]:
        """The objective, or NaN if the reading was bad; None, and no event, if interrupted.

        The `labels` are stored with it. Without `move`, the controls are taken to be at `point`.
        """
        engine = self._engine
        self._interruptions = engine.interruptions
        try:
            value, fault = yield from self._measure(point, move, labels)
            self._fill(point, labels, value, fault)
            yield from self._step(Msg("read", self._record))
        except _Interrupted:
            yield from drop(engine)
            return None
        self.rows, self.fault = self.rows + 1, fault
        yield from engine.send(Msg("save"))
        return value

    def move(self, point: Array) -> MsgGenerator[None]:
        """Set the controls and see them arrive, whatever interrupts."""
        while True:
            self._interruptions = self._engine.interruptions
            try:
                return (yield from self._set(point))
            except _Interrupted:
                continue

    def park(self, choice: Any, best: Array) -> MsgGenerator[None]:
        """Obey `on_abort`. Nothing that goes wrong here may hide the cause of the abort."""
        if isinstance(choice, str):
            choice = {"stay": None, "start": self._rig.present, "best": best}[choice]
        yield from drop(self._engine)
        try:
            if choice is not None:
                yield from self.move(np.full(len(best), choice, float))
        except RunEngineControlException:
            raise
        except Exception as error:
            logger.warning("The controls did not reach their on_abort setting. %s", error)

    def _measure(
        self, point: Array, move: bool, labels: Mapping[str, Any]
    ) -> MsgGenerator[tuple[float, str]]:
        rig = self._rig
        self.readback = rig.readback({})
        try:
            if move:
                yield from self._set(point)
            yield from self._act("trigger", self._triggers)
            yield from self._open(point, labels)
            readings = yield from self._step(Msg("read", *rig.readables), rig.readables)
        except Fault as fault:
            yield from drop(self._engine)
            yield from self._open(point, labels)
            yield from self._step(Msg("read", *self._stand_ins))
            return math.nan, str(fault)
        if self._engine.dry:
            return 0.0, ""
        self.readback = rig.readback(readings)
        try:
            value = rig.evaluate(readings)
        except Exception as error:
            problem = f"raised {_sentence(error)}"
        else:
            if math.isfinite(value):
                return value, ""
            problem = f"was {value}"
        detectors = ", ".join(device.name for device in rig.detectors)
        return math.nan, f"{detectors}: the objective {rig.objective_name} {problem}"

    def _set(self, point: Array) -> MsgGenerator[None]:
        for moves in self._rig.moves(point):
            yield from self._act("set", moves)

    def _open(self, point: Array, labels: Mapping[str, Any]) -> MsgGenerator[None]:
        if not self._stand_ins:
            self._fill(point, labels, math.nan, "")
            devices = self._rig.readables
            declare = Msg("declare_stream", None, *devices, self._record, name="primary")
            answer = yield from self._engine.ask(declare)
            self._stand_ins = [_StandIn(d, _bluesky.declared_keys(answer, d)) for d in devices]
        yield from self._step(Msg("create", name="primary"))

    def _fill(self, point: Array, labels: Mapping[str, Any], value: float, fault: str) -> None:
        fields = {**labels, "setpoint": point, "objective": value, "fault": fault}
        self._record.values = {self._rig.prefix + name: field for name, field in fields.items()}

    def _act(self, command: str, orders: list[Any]) -> MsgGenerator[None]:
        """Set or trigger devices together, and wait for them all."""
        if not orders:
            return
        deadline = time.monotonic() + _TIDYING
        while any(_ophyd.is_tidying_up(d) for d, *_ in orders) and time.monotonic() < deadline:
            yield from self._step(Msg("sleep", None, 0.001))
        # A group that was given up on may linger in the RunEngine, so each is used once.
        group = f"focal-{next(_groups)}"
        started: list[tuple[Any, Any]] = []
        try:
            for device, *args in orders:
                status = yield from self._step(
                    Msg(command, device, *args, group=group), [device], started
                )
                started.append((device, status))
            limit = {} if self._timeout is None else {"timeout": self._timeout}
            wait = Msg("wait", None, group=group, **limit)
            yield from self._step(wait, [device for device, _ in started], started)
        except (Fault, _Interrupted):
            yield from self._abandon([status for _, status in started if status is not None])
            raise

    def _step(self, msg: Msg, devices: Any = (), started: Any = ()) -> MsgGenerator[Any]:
        """Send one message of a shot. What goes wrong is the fault of `devices`."""
        engine = self._engine
        try:
            answer = yield msg
        except RunEngineControlException:
            raise
        except Exception as error:
            if isinstance(error, FailedStatus):
                yield from engine.finish_suspension(error)
                if not devices or any(
                    _bluesky.failed_status(error) is old for old in self._abandoned
                ):
                    raise _Interrupted from error
            elif not devices or engine.halted:  # It came from the store, or a suspender's plan.
                raise
            if engine.interruptions != self._interruptions:
                raise _Interrupted from error
            raise Fault(self._blame(error, msg, devices, started)) from error
        if engine.interruptions != self._interruptions:
            if answer is not None and msg.command in ("set", "trigger"):
                started.append((msg.obj, answer))
            raise _Interrupted
        return answer

    def _blame(self, error: Exception, msg: Msg, devices: Any, started: Any) -> str:
        cause = _sentence(error)
        if isinstance(error, FailedStatus):
            devices = [
                device for device, status in started if status is _bluesky.failed_status(error)
            ] or devices
            cause = _sentence(error.__cause__) if error.__cause__ else "its status failed"
        elif isinstance(error, _bluesky.TimedOut):
            devices = [device for device, status in started if not status.done] or devices
            cause = f"timed out after {self._timeout:g} s"
        elif msg.command == "read":
            devices = _bluesky.raised_by(error, devices) or devices
        return f"{', '.join(device.name for device in devices)}: {cause}"

    def _abandon(self, statuses: list[Any]) -> MsgGenerator[None]:
        """Let actions under way finish, as many devices refuse a second one meanwhile."""
        self._abandoned = self._abandoned[-1000:] + statuses
        deadline = time.monotonic() + (self._timeout or _PATIENCE)
        while not all(status.done for status in statuses) and time.monotonic() < deadline:
            before = self._engine.interruptions
            yield from self._engine.send(Msg("sleep", None, 0.01))
            # Nothing is measured here, so only a suspension changes what becomes of the shot.
            if not self._engine.suspended:
                self._interruptions += self._engine.interruptions - before


class _StandIn(_bluesky.Double):
    """Reads as blanks in the place of a device that failed."""

    def __init__(self, device: Any, keys: dict[str, Any]) -> None:
        super().__init__(device)
        self._keys = keys

    def read(self) -> dict[str, Any]:
        keys = {name: key for name, key in self._keys.items() if key.get("external") != "STREAM:"}
        return {
            name: {"value": _blank(key), "timestamp": time.time()} for name, key in keys.items()
        }

    def describe(self) -> dict[str, Any]:
        return self._keys


def _blank(key: Mapping[str, Any]) -> Any:
    if key["dtype"] == "string" or "external" in key:
        return ""
    # In the field's own type, which a catalog cannot change once the stream has begun.
    blank = {"integer": 0, "boolean": False}.get(key["dtype"], math.nan)
    if not key["shape"]:
        return blank
    dtype = np.dtype(key.get("dtype_numpy") or float)
    blanks = np.zeros([size or 1 for size in key["shape"]], dtype)
    return blanks + math.nan if dtype.kind in "fc" else blanks


def _sentence(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":")[:200]
