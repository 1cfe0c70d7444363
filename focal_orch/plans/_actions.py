"""The messages of one shot, any of which may be interrupted or meet a device's failure."""

import asyncio
import itertools
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from bluesky.utils import FailedStatus, Msg, MsgGenerator, RunEngineControlException

from focal_orch import _bluesky, _ophyd
from focal_orch.plans._engine import Engine

logger = logging.getLogger("focal_orch")

PATIENCE = 5.0  # seconds for a device to finish what an abandoned shot asked of it
_TIDYING = 0.1  # seconds for a device's thread to be through with an action that it has finished
_groups = itertools.count()

Started = list[tuple[Any, Any]]  # devices, each with the status of its action


class Fault(RuntimeError):
    """A device failed. The message names it."""


class Interrupted(Exception):
    """The shot must be taken again, and is nobody's fault."""


class Actor:
    """Sends messages. Raises `Fault`, or `Interrupted` if anything came between since `begin`."""

    def __init__(self, engine: Engine, timeout: float | None) -> None:
        self._engine, self._timeout = engine, timeout
        self._abandoned: list[Any] = []
        self._interruptions = 0
        self._started: Started = []
        self._long = PATIENCE  # seconds after which a wait is worth a word

    @property
    def statuses(self) -> list[Any]:
        """Of the last actions, which an abort may have left under way."""
        return [status for _, status in self._started]

    def begin(self) -> None:
        self._interruptions = self._engine.interruptions

    def check(self) -> None:
        if self._engine.interruptions != self._interruptions:
            raise Interrupted

    def act(
        self, command: str, orders: list[Any], started: Started | None = None
    ) -> MsgGenerator[None]:
        """Set or trigger devices together, and wait for them all.

        Whatever happens, the list `started` gains those that did begin.
        """
        if not orders:
            return
        deadline = time.monotonic() + _TIDYING
        while any(_ophyd.is_tidying_up(d) for d, *_ in orders) and time.monotonic() < deadline:
            yield from self.step(Msg("sleep", None, 0.001))
        # A group that was given up on may linger in the RunEngine, so each is used once.
        group = f"focal-{next(_groups)}"
        self._started = started = [] if started is None else started
        try:
            for device, *args in orders:
                yield from self._start(Msg(command, device, *args, group=group), group, started)
            limit = {} if self._timeout is None else {"timeout": self._timeout}
            wait = Msg("wait", None, group=group, **limit)
            with self._telling(command, orders, started):
                yield from self.step(wait, [device for device, _ in started], started)
        except (Fault, Interrupted):
            self._abandoned = self._abandoned[-1000:] + self.statuses
            yield from self.outwait(self.statuses, PATIENCE)
            raise

    def read(self, devices: list[Any], blame: bool = True) -> MsgGenerator[dict[str, Any]]:
        """All at once, where Bluesky can."""
        readings: dict[str, Any] = {}
        for group in [devices] if _bluesky.READS_SEVERAL and devices else zip(devices):
            readings |= (yield from self.step(Msg("read", *group), group if blame else ())) or {}
        return readings

    def step(self, msg: Msg, devices: Any = (), started: Any = ()) -> MsgGenerator[Any]:
        """Send one message. What goes wrong is the fault of `devices`."""
        engine = self._engine
        try:
            answer = yield msg
        except (RunEngineControlException, _bluesky.AlteredMove):
            raise
        except Exception as error:
            if isinstance(error, FailedStatus):
                yield from engine.finish_suspension(error)
                failed = _bluesky.failed_status(error)
                if not devices or any(failed is old for old in self._abandoned):
                    raise Interrupted from error
            elif not devices or engine.halted:  # It came from the store, or a suspender's plan.
                raise
            self.check()
            raise Fault(self._blame(error, msg, devices, started)) from error
        self.check()
        return answer

    def outwait(self, statuses: list[Any], patience: float) -> MsgGenerator[None]:
        """Let actions under way finish, as many devices refuse a second one meanwhile."""
        deadline = time.monotonic() + (self._timeout or patience)
        while not all(status.done for status in statuses) and time.monotonic() < deadline:
            before = self._engine.interruptions
            yield from self._engine.send(Msg("sleep", None, 0.01))
            # Nothing is measured here, so only a suspension changes what becomes of the shot.
            if not self._engine.suspended:
                self._interruptions += self._engine.interruptions - before

    @contextmanager
    def _telling(self, command: str, orders: list[Any], started: Started) -> Iterator[None]:
        """Name the devices that take far longer than any has so far, ever more seldom."""
        if self._engine.dry:
            yield
            return
        loop, began = asyncio.get_running_loop(), time.monotonic()

        timer: asyncio.TimerHandle

        def tell() -> None:
            nonlocal timer
            waited, late = time.monotonic() - began, [d for d, s in started if not s.done]
            for device, *target in (order for order in orders if order[0] in late):
                aim = f"reach {target[0]!s:.60}" if target else f"finish its {command}"
                logger.warning(
                    "Still waiting for %s to %s, after %.0f s. To give up on such a shot, run "
                    "the plan with a timeout.", device.name, aim, waited,
                )  # fmt: skip
            timer = loop.call_later(3 * waited, tell)

        timer = loop.call_later(self._long, tell)
        try:
            yield
            self._long = max(self._long, 3 * (time.monotonic() - began))
        finally:
            timer.cancel()

    def _start(self, msg: Msg, group: str, started: Started) -> MsgGenerator[None]:
        RE = self._engine.RE
        try:
            with _bluesky.unaltered(RE, msg) if RE and msg.command == "set" else nullcontext():
                status = yield from self.step(msg, [msg.obj], started)
        except Exception:  # The answer is lost, but the action may have begun.
            known = {id(status) for _, status in started}
            started += [(msg.obj, s) for s in _bluesky.statuses(RE, group) if id(s) not in known]
            raise
        if status is not None:
            started.append((msg.obj, status))

    def _blame(self, error: Exception, msg: Msg, devices: Any, started: Any) -> str:
        cause = sentence(error)
        if isinstance(error, FailedStatus):
            failed = _bluesky.failed_status(error)
            devices = [device for device, status in started if status is failed] or devices
            cause = sentence(error.__cause__) if error.__cause__ else "its status failed"
        elif isinstance(error, _bluesky.TimedOut):
            devices = [device for device, status in started if not status.done] or devices
            cause = f"timed out after {self._timeout:g} s"
        elif msg.command == "read":
            devices = _bluesky.raised_by(error, devices) or devices
        return f"{', '.join(device.name for device in devices)}: {cause}"


def sentence(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":")[:200]
