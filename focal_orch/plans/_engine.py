"""Talking to a RunEngine that may pause, suspend or report a failure at any message."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, Self, TypeVar

from bluesky import RunEngine
from bluesky.utils import FailedStatus, Msg, MsgGenerator, NoReplayAllowed, ensure_generator

from focal_orch import _bluesky
from focal_orch._worker import Worker

logger = logging.getLogger("focal_orch")

T = TypeVar("T")


class Engine:
    """The RunEngine as our plans see it.

    After a pause or a suspension, a RunEngine replays the messages since the last checkpoint. The
    plan never sees what they read, and their events repeat a `seq_num`. So this object, which the
    RunEngine pauses and resumes like a device, forbids the replay and counts the interruptions.
    The plan then starts its step again by itself.

    It also keeps track of the suspenders, as the RunEngine misses one that trips during a pause,
    and stops waiting for one when a pause or a second suspension comes between.
    """

    name = "focal_engine"

    def __init__(self, RE: RunEngine | None) -> None:
        self.interruptions = 0
        self.halted = False  # whether a pause or a suspension has begun and not ended
        self.suspended = False  # whether a suspender has tripped since the plan cleared this
        self.dry = RE is None  # nobody answers, as under `summarize_plan`
        self.tabled = 0 if RE is None else _bluesky.largest_in_table(RE)  # see `Record`
        self.on_suspension: Callable[[], None] = lambda: None  # called as soon as one trips
        self.RE: Any = RE
        self._worker = Worker("focal-fit")
        self._watching = False
        self.run: Any = None  # as `_bluesky` takes one
        self._monitors: list[asyncio.Future[None]] = []
        self._overhearing = contextlib.ExitStack()
        self._owed: dict[_bluesky.Wait, tuple[Any, Any]] = {}  # with its pre_plan and post_plan

    async def pause(self) -> None:
        if not self._watching:
            return
        self.interruptions += 1
        self.halted = True
        if _bluesky.is_pausing(self.RE):
            self._overhearing.enter_context(_bluesky.overhearing(self.RE, self._overhear))
        else:
            self._suspend()
        self._note_tripped()
        if opening := [monitor for monitor in self._monitors if not monitor.done()]:
            await asyncio.wait(opening)  # What they have to say is stored before all else.
        raise NoReplayAllowed

    def resume(self) -> None:
        self.halted = False
        self._overhearing.close()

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
        self.run = None if self.dry else _bluesky.newest_run(self.RE)
        try:
            yield
        finally:
            self._watching = False
            self.resume()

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

    def monitor(self, signal: Any, stream: str) -> asyncio.Future[None]:
        """Begin to store a signal's updates, even in the midst of a pause or a suspension."""
        self._monitors.append(_bluesky.monitor(self.run, signal, stream))
        return self._monitors[-1]

    def declare(self, *devices: Any, stream: str) -> MsgGenerator[Any]:
        answer = yield from self.ask(Msg("declare_stream", None, *devices, name=stream))
        if self.run is not None:
            _bluesky.validate_once(self.run, stream)
        return answer

    def await_suspenders(self) -> MsgGenerator[None]:
        """Make up for each suspension that the RunEngine has missed or cut short."""
        self._note_tripped()
        while self._owed:
            wait, (pre_plan, post_plan) = next(iter(self._owed.items()))
            yield from _messages(pre_plan)
            if wait in _bluesky.tripped(self.RE):
                logger.warning("A suspender is tripped, and the run waits for it.")
            yield from self.ask(Msg("wait_for", None, [wait]))
            yield from _messages(post_plan)
            del self._owed[wait]
            self._note_tripped()

    def finish_suspension(self, error: FailedStatus) -> MsgGenerator[None]:
        """Go on with a suspension that `error` broke off, if it did."""
        if self.halted and (rest := _bluesky.rest_of_suspension(error)):
            wait, resume_devices, post_plan, last = rest
            yield from self.ask(Msg("wait_for", None, [wait]))
            yield from self.send(resume_devices)
            yield from _messages(post_plan)
            yield from self.send(last)

    def call(self, method: Callable[[], T | Awaitable[T]]) -> MsgGenerator[T | None]:
        """Call a device's method, which may be a coroutine. In a dry run, that gives None."""
        if not isinstance(answer := method(), Awaitable):
            return answer
        if self.dry:
            getattr(answer, "close", lambda: None)()
            return None
        return (yield from self.result_of(asyncio.ensure_future(answer)))

    def wait_for(self, task: asyncio.Future[T]) -> MsgGenerator[None]:
        """It goes on through any pause."""
        yield from self.ask(Msg("wait_for", None, [lambda: asyncio.wait([task])]))

    def result_of(self, task: asyncio.Future[T]) -> MsgGenerator[T]:
        yield from self.wait_for(task)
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

    def _suspend(self) -> None:
        self.interruptions += 1
        self.suspended = True
        self.on_suspension()

    def _note_tripped(self) -> None:
        for wait in [] if self.dry else _bluesky.tripped(self.RE):
            if wait not in self._owed:
                self._overhear(wait)

    def _overhear(
        self, wait: _bluesky.Wait, pre_plan: Any = None, post_plan: Any = None, **_: Any
    ) -> None:
        if self._watching:
            self._owed[wait] = pre_plan, post_plan
            self._suspend()


def _messages(plan: Any) -> MsgGenerator[None]:
    """Those of a suspender's `pre_plan` or `post_plan`."""
    if plan is not None:
        yield from ensure_generator(plan() if callable(plan) else plan)
