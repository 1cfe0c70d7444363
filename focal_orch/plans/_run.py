"""What all our plans do around their shots: check, stage, open a run and close it."""

import math
import platform
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from typing import Any, TypedDict

import numpy as np
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.protocols import Status
from bluesky.utils import Msg, MsgGenerator, short_uid

from focal_orch._runs import KEY
from focal_orch.plans._engine import Engine
from focal_orch.plans._limits import checked_limits
from focal_orch.plans._records import drop
from focal_orch.plans._rig import Rig
from focal_orch.search._controls import name_of
from focal_orch.search._settings import Settings, _real, _whole


class Handling(TypedDict, total=False):
    """The keywords that say what to do when things go wrong; `focal` describes them."""

    timeout: float | None
    max_failures: int
    retake: int
    on_abort: Any
    limits: Mapping[str, Any] | None


@dataclass(frozen=True)
class Policy:
    timeout: float | None = None
    max_failures: int = 10
    retake: int = 10
    on_abort: Any = "stay"
    limits: Any = None

    def checked(self, rig: Rig, settings: Settings) -> "Policy":
        """In the form in which it is used and stored."""
        _real("timeout", self.timeout, 0, math.inf)
        _whole("max_failures", self.max_failures, 1)
        _whole("retake", self.retake, 0)
        limits = checked_limits(self.limits, rig.fields)
        return replace(self, on_abort=_checked_abort(self.on_abort, rig, settings), limits=limits)


def _checked_abort(given: Any, rig: Rig, settings: Settings) -> Any:
    """A word, or a list with None for each control that stays."""
    choices = "on_abort must be 'stay', 'start', 'best' or a setting within the bounds"
    allowed = settings.allowed or (lambda _: True)
    if isinstance(given, str):
        if given not in ("stay", "start", "best"):
            raise ValueError(f"{choices}, not {given!r}")
        if given == "start" and rig.present is None:
            raise ValueError(f"on_abort='start' needs to read {rig.control_names}, and cannot")
        if given == "start" and not allowed(np.asarray(rig.present)):
            raise ValueError(f"on_abort='start' is not allowed, where {rig.control_names} now are")
        return given
    point = settings.controls.numbers("on_abort", given, np.nan)
    stays = np.array([entry is None for entry in settings.controls.entries("on_abort", given)])
    inside = np.isfinite(point) & (settings.low <= point) & (point <= settings.high)
    if stays.all() or not np.all(inside | stays):
        raise ValueError(f"{choices}, not {given!r:.60}")
    if not (stays.any() or allowed(point)):
        raise ValueError(f"on_abort={given!r:.60} is not allowed")
    return [None if math.isnan(value) else value for value in point.tolist()]


def inspect(rig: Rig) -> MsgGenerator[Engine]:
    engine = yield from Engine.attached()
    with engine.watching():
        yield from rig.inspect(engine)
    return engine


def start_document(name: str, rig: Rig, args: Mapping[str, Any], md: Any) -> dict[str, Any]:
    if not (md is None or (isinstance(md, Mapping) and all(isinstance(key, str) for key in md))):
        raise TypeError(f"md must be a dictionary with text keys, not {md!r:.60}")
    for key in {KEY, "uid", "time"} & set(md or {}):
        raise ValueError(f"md cannot have the key {key!r}, which the run needs for itself")
    devices = {"detectors": rig.detectors, "controls": rig.controls}
    return {
        "plan_name": name,
        "plan_args": plain({**devices, "objective": rig.objective_name, **args}),
        "detectors": [device.name for device in rig.detectors],
        "motors": [device.name for device in rig.controls],
        "hints": {"dimensions": [([rig.prefix + "evaluation"], "primary")]},
        "library_versions": dict(_versions()),
        **(md or {}),
    }


def staged_run(
    engine: Engine, rig: Rig, shots: MsgGenerator[None], start: dict[str, Any]
) -> MsgGenerator[str]:
    """Run `shots` between staging and unstaging, in a run of their own. Returns its uid."""

    def watched() -> MsgGenerator[None]:
        yield Msg("checkpoint")
        with engine.watching():
            try:
                yield from shots
            except Exception:
                yield from drop(engine)  # A baseline could not be read with an event half made.
                raise
            yield from engine.send(Msg("checkpoint"))

    def staged() -> MsgGenerator[str]:
        with engine.watching():
            yield from _carry_out("stage", [(device,) for device in rig.roots])
            yield from _carry_out("prepare", rig.preparations)
        return (yield from bpp.run_wrapper(watched(), md=start))

    def unstage() -> MsgGenerator[None]:
        yield from bps.unstage_all(*rig.roots[::-1])

    return (yield from bpp.finalize_wrapper(staged(), unstage))


def _carry_out(command: str, orders: list[Any]) -> MsgGenerator[None]:
    """Stage or prepare devices. After a pause, a mere `wait` would not see them through."""
    group, answers = short_uid(command), []
    for order in orders:
        answers.append((yield Msg(command, *order, group=group)))
    if statuses := [answer for answer in answers if isinstance(answer, Status)]:
        yield Msg("wait", None, group=group)
    while not all(status.done for status in statuses):
        yield Msg("sleep", None, 0.01)


def plain(value: Any) -> Any:
    """As JSON that any catalog keeps. Long integers, infinities and devices become text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name_of(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    exact = isinstance(value, int) and abs(value) < 2**53
    exact |= isinstance(value, float) and math.isfinite(value)
    return value if exact or isinstance(value, str | None) else repr(value)


@cache
def _versions() -> dict[str, str]:
    libraries = ("focal-orch", "bluesky", "ophyd", "numpy", "scipy")
    return {"python": platform.python_version()} | {name: version(name) for name in libraries}
