"""All that we need of Bluesky beyond what it documents.

tests/plans/test_internals.py checks each point, and names the one that an upgrade has changed.
"""

import asyncio
import contextlib
import logging
import sys
import threading
from collections.abc import AsyncIterable, Awaitable, Callable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import bluesky
import numpy as np
from bluesky.protocols import EventCollectable, EventPageCollectable, Flyable, Preparable
from bluesky.run_engine import RunEngine, WaitForTimeoutError
from bluesky.utils import (
    DefaultDuringTask,
    FailedStatus,
    Msg,
    MsgGenerator,
    iterate_maybe_async,
    maybe_collect_asset_docs,
    new_uid,
)
from event_model import DocumentNames

from focal_orch._extras import release

WINDOWS = sys.platform == "win32"
READS_SEVERAL = release(bluesky.__version__) >= (1, 16)  # in one message

Wait = Callable[[], Awaitable[Any]]  # what a `wait_for` message takes
TimedOut = WaitForTimeoutError  # what a `wait` message raises at its time-out


def find_run_engine() -> MsgGenerator[RunEngine | None]:
    """The RunEngine that runs this plan; None in a dry run. Only a suspender is ever told."""
    found: list[RunEngine] = []

    class Visitor:
        def install(self, RE: RunEngine) -> None:
            found.append(RE)
            RE.remove_suspender(self)

        def remove(self) -> None:
            pass

    yield Msg("install_suspender", None, Visitor())
    return found[0] if found else None


def is_pausing(RE: RunEngine) -> bool:
    """Within a device's `pause`: whether that is for a pause, and not for a suspension."""
    return RE.state == "pausing"


def tripped(RE: RunEngine) -> list[Wait]:
    """What each tripped suspender waits for, which includes its `sleep`.

    Their `get_futures` takes a lock that a tripping thread holds while it waits for our loop.
    """
    events = [getattr(suspender, "_ev", None) for suspender in RE.suspenders]
    return [event.wait for event in events if event is not None]


@contextlib.contextmanager
def overhearing(RE: RunEngine, request_suspend: Callable[..., None]) -> Iterator[None]:
    """Take the suspenders' requests, which they keep to themselves while a run is paused."""

    class Running:
        state = SimpleNamespace(is_running=True)

        def __getattr__(self, name: str) -> Any:
            return request_suspend if name == "request_suspend" else getattr(RE, name)

    running = Running()
    suspenders = [s for s in RE.suspenders if getattr(s, "RE", None) is RE]
    for suspender in suspenders:
        suspender.RE = running
    try:
        yield
    finally:
        for suspender in suspenders:
            if suspender.RE is running:  # It has not been removed meanwhile.
                suspender.RE = RE


class AlteredMove(ValueError):
    """Something between the plan and the RunEngine has changed where a move goes."""


@contextlib.contextmanager
def unaltered(RE: RunEngine, sent: Msg) -> Iterator[None]:
    """Refuse this `set` if it arrives with another value: no guard has seen that."""
    carry_out = RE._command_registry["set"]

    async def checked(msg: Msg) -> Any:
        if (
            msg.kwargs.get("group") == sent.kwargs["group"]
            and msg.obj is sent.obj
            and not (msg.args is sent.args or np.array_equal(msg.args, sent.args))
        ):
            raise AlteredMove(
                f"a wrapper, such as relative_set_wrapper, changes the moves of {msg.obj.name}. "
                "The plan needs absolute positions to keep to its bounds, so run it without."
            )
        return await carry_out(msg)

    RE.register_command("set", checked)
    try:
        yield
    finally:
        RE.register_command("set", carry_out)


def largest_in_table(RE: RunEngine) -> float:
    """The size up to which a `TiledWriter` that listens, bare or wrapped, puts arrays in SQL."""
    subscribers = RE.dispatcher.cb_registry.callbacks.get(DocumentNames.descriptor, {}).values()
    callbacks = [proxy.inst() if proxy.inst else proxy.func for proxy in subscribers]
    wrapped = [part for one in callbacks for part in getattr(one, "__dict__", {}).values()]
    sizes = [
        getattr(writer, "_max_array_size", -1)  # Bluesky 1.14's puts all there, as -1 does.
        for writer in (*callbacks, *wrapped)
        if any(kind.__name__ == "TiledWriter" for kind in type(writer).__mro__)
    ]
    return max((np.inf if size < 0 else size for size in sizes), default=0)


def newest_run(RE: RunEngine) -> Any:
    """The run that was opened last, for `monitor`; None if none is open."""
    return next(reversed(RE._run_bundlers.values()), None)


def monitor(run: Any, signal: Any, stream: str) -> asyncio.Future[None]:
    """What a `monitor` message does, for when the plan cannot send one."""
    return asyncio.ensure_future(run.monitor(Msg("monitor", signal, name=stream)))


def validate_once(run: Any, stream: str) -> None:
    """Spare the events whose fields are those of the last. Their schema takes most of a shot."""
    if (bundle := run._descriptors.get(stream)) is None:  # A wrapper has renamed it.
        return
    compose, passed = bundle.compose_event, None

    def composed(**event: Any) -> Any:
        nonlocal passed
        fields = list(event["data"]), list(event["timestamps"])
        document, passed = compose(**event, validate=fields != passed), fields
        return document

    bundle.compose_event = composed


def collect_from(run: Any, source: Any, stream: str, times: Callable[[], list[float]]) -> None:
    """Let one object's pages fill a stream that was declared for several, with each row's time.

    Bluesky would give all rows the time of the `collect`. It would also check each number against
    a schema, which would keep a kilohertz shaper waiting after every table.
    """
    run._declared_stream_names[frozenset([source])] = [stream]
    bundle = run._descriptors[stream]
    compose = bundle.compose_event_page

    def composed(**page: Any) -> Any:
        stem, time = new_uid()[:-5], times()  # To draw one for each row is slow too.
        uids = [f"{stem}{row:05x}" for row in range(len(time))]
        return compose(**page, time=time, uid=uids, validate=False)

    bundle.compose_event_page = composed


def forget_kickoffs(run: Any, flyers: list[Any]) -> None:
    """Their data is fetched otherwise, so the RunEngine must not collect it as the run ends."""
    run._uncollected.difference_update(flyers)


def plays_tables(device: Any) -> bool:
    return isinstance(device, Preparable) and isinstance(device, Flyable)


def collects(device: Any) -> bool:
    """Whether it flies, and then gives values and not files."""
    return isinstance(device, Flyable) and isinstance(
        device, EventCollectable | EventPageCollectable
    )


async def collected_pages(device: Any) -> list[Mapping[str, Any]]:
    """What a `collect` message would take from it, with each single event as a page."""
    if isinstance(device, EventPageCollectable):
        return [page async for page in iterate_maybe_async(device.collect_pages())]
    events: list[Any] = [event async for event in iterate_maybe_async(device.collect())]
    return [
        {part: {k: [v] for k, v in event.get(part, {}).items()} for part in ("data", "timestamps")}
        for event in events
    ]


def statuses(RE: RunEngine, group: str) -> list[Any]:
    """Those of a group that has not been waited for. A failure may take an answer's place."""
    return list(RE._status_objs.get(group, ()))


def asset_documents(device: Any) -> AsyncIterable[tuple[str, Any]]:
    """Those that the RunEngine collects when it reads a device into an event."""
    return maybe_collect_asset_docs(Msg("read", device), device)


def rest_of_suspension(error: FailedStatus) -> tuple[Wait, Msg, Any, Msg] | None:
    """What a suspension that `error` broke off still had to do.

    A detector may well time out while the laser is off. The RunEngine throws that into the
    suspension's own plan, which ends without its `post_plan`. Only the traceback still has it.
    Returns its wait, the message that resumes the devices, its `post_plan`, and its last message.
    """
    for names in _locals(error):
        if {"fut", "post_plan", "was_rewindable"} <= names.keys():
            resume, last = Msg("_resume_from_suspender"), names["was_rewindable"]
            return names["fut"], resume, names["post_plan"], Msg("rewindable", None, last)
    return None


def failed_status(error: FailedStatus) -> Any:
    return error.args[0]


def raised_by(error: Exception, devices: list[Any]) -> list[Any]:
    """Those of the devices of one `read` message through whose code an error passed."""
    owners = [names.get("self") for names in _locals(error)]
    return [device for device in devices if any(owner is device for owner in owners)]


def declared_keys(answer: Any, device: Any) -> dict[str, Any]:
    """A device's data keys, from the answer to `declare_stream`; none in a dry run."""
    if answer is None:
        return {}
    descriptor = answer[0]
    return {key: descriptor["data_keys"][key] for key in descriptor["object_keys"][device.name]}


class Double:
    """Passes for a device. All events of a stream must come from the objects that declared it."""

    parent = None

    def __init__(self, device: Any) -> None:
        self.name, self.device = device.name, device

    def __eq__(self, other: object) -> bool:
        return other is self or other is self.device

    def __hash__(self) -> int:
        return hash(self.device)


def hide_abort_tracebacks() -> None:
    """Bluesky logs one even for Ctrl-C. A real error is raised as well, so none is hidden."""
    logging.getLogger("bluesky").addFilter(_is_not_abort)


def new_run_engine() -> RunEngine:
    """One that Ctrl-C stops on every system."""
    return RunEngine(during_task=WakefulWait() if WINDOWS else None)


class WakefulWait(DefaultDuringTask):
    """On Windows, Ctrl-C does not end a wait that has no timeout. Qt's windows stay alive."""

    def block(self, blocking_event: threading.Event) -> None:
        def wait(timeout: float | None = None) -> bool:
            while timeout is None and not blocking_event.wait(0.1):
                pass
            return blocking_event.wait(timeout or 0)

        super().block(SimpleNamespace(wait=wait))


def _is_not_abort(record: logging.LogRecord) -> bool:
    return record.msg != "Run aborted"


def _locals(error: BaseException) -> Iterator[Mapping[str, Any]]:
    trace = error.__traceback__
    while trace:
        yield dict(trace.tb_frame.f_locals)  # From Python 3.13 on, that is only a proxy.
        trace = trace.tb_next
