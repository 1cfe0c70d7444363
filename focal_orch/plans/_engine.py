"""Talking to a RunEngine that may pause, suspend or report a failure at any message."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, Self, TypeVar

from bluesky import RunEngine
from bluesky.utils import FailedStatus, Msg, MsgGenerator, NoReplayAllowed, ensure_generator

from focal_orch import _bluesky
from focal_orch._worker import Worker

T = TypeVar("T")


class Engine:
    """The RunEngine as our plans see it.

    After a pause or a suspension, a RunEngine replays the messages since the last checkpoint. The
    plan never sees what they read, and their events repeat a `seq_num`. So this object, which the
    RunEngine pauses and resumes like a device, forbids the replay and counts the interruptions.
    The plan then starts its step again by itself.
    """

    name = "focal_engine"

    def __init__(self, RE: RunEngine | None) -> None:
        self.interruptions = 0
        self.halted = False  # whether a pause or a suspension has begun and not ended
        self.suspended = False  # whether a suspender has tripped since the plan cleared this
        self.dry = RE is None  # nobody answers, as under `summarize_plan`
        self._RE: Any = RE
        self._worker = Worker("focal-fit")
        self._watching = False

    def pause(self) -> None:
        if self._watching:
            self.interruptions += 1
            self.halted = True
            self.suspended |= not _bluesky.is_pausing(self._RE)
            raise NoReplayAllowed

    def resume(self) -> None:
        self.halted = False

    @classmethod
    def attached(cls) -> MsgGenerator[Self]:
        yield Msg("checkpoint")
        engine = cls((yield from _bluesky.find_run_engine()))
        yield Msg("null", engine)
        return engine

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Forbid replays. Outside this, other people's messages, such as baselines, need them."""
        self._watching = True
        try:
            yield
        finally:
            self._watching = self.halted = False

    def send(self, msg: Msg) -> MsgGenerator[Any]:
        """Send a message that starts no action, so that a failure is one of an earlier shot."""
        try:
            return (yield msg)
        except FailedStatus as error:
            yield from self.finish_suspension(error)
            self.interruptions += 1  # The failure has taken the place of the answer.
            return None

    def ask(self, msg: Msg) -> MsgGenerator[Any]:
        """Send a message until it is answered."""
        while (answer := (yield from self.send(msg))) is None and not self.dry:
            pass
        return answer

    def finish_suspension(self, error: FailedStatus) -> MsgGenerator[None]:
        """Go on with a suspension that `error` broke off, if it did."""
        if self.halted and (rest := _bluesky.rest_of_suspension(error)):
            wait, resume_devices, post_plan, last = rest
            yield from self.ask(Msg("wait_for", None, [wait]))
            yield from self.send(resume_devices)
            yield from ensure_generator(post_plan or [])
            yield from self.send(last)

    def call(self, method: Callable[[], T | Awaitable[T]]) -> MsgGenerator[T | None]:
        """Call a device's method, which may be a coroutine. In a dry run, that gives None."""
        if not isinstance(answer := method(), Awaitable):
            return answer
        if self.dry:
            getattr(answer, "close", lambda: None)()
            return None
        task = asyncio.ensure_future(answer)
        yield from self.ask(Msg("wait_for", None, [lambda: asyncio.wait([task])]))
        return task.result()

    def compute(self, work: Callable[[], T]) -> MsgGenerator[T]:
        """Do long work on a thread, so that devices, suspenders and Ctrl-C are still served."""
        if self.dry:
            return work()
        outcome = self._worker.submit(work)
        done, loop = asyncio.Event(), asyncio.get_running_loop()

        def wake(_: object) -> None:
            with contextlib.suppress(RuntimeError):  # The loop has closed since an abort.
                loop.call_soon_threadsafe(done.set)

        outcome.add_done_callback(wake)
        yield from self.ask(Msg("wait_for", None, [done.wait]))
        return outcome.result()
