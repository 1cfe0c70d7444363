"""Going on with a stored run."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from bluesky.utils import MsgGenerator

from focal_orch._keywords import name_of
from focal_orch._runs import History, StoredRun, checkpoint, read_history
from focal_orch._shots import Shots
from focal_orch._space import Allowed
from focal_orch.plans._declared import configuration_of
from focal_orch.plans._engine import Engine
from focal_orch.plans._executor import Executor, Strategy, plain
from focal_orch.plans._focal import Searching
from focal_orch.plans._guard import Handling
from focal_orch.plans._limits import checked_limits, tighter
from focal_orch.plans._lock import LABELS, SoFar, locking_again
from focal_orch.plans._rig import Objective, Rig
from focal_orch.plans._run import check_names
from focal_orch.plans._signature import public_plan
from focal_orch.search._aids import allowed_again
from focal_orch.search._bounds import Bounds, read_bounds
from focal_orch.search._fence import check_region
from focal_orch.search._motors import read_approach, read_max_move
from focal_orch.search._resume import resumed, taken_over
from focal_orch.search._search import Search
from focal_orch.search._settings import Settings

logger = logging.getLogger("focal_orch")

# Settings of a control that change how it moves, and not where to.
_HARMLESS = ("time", "timeout", "delay", "velocity", "acceleration", "source", "file")
# Settings that the first release did not record, so that its runs cannot be held to them.
_RECORDED_LATER = ("_panel_design_nm", "_panel_gamma_sha256", "_panel_aperture_sha256")


@public_plan
def resume(
    run: Any,
    detectors: Any,
    controls: Any,
    *,
    evaluations: int | None = None,
    duration: float | None = None,
    objective: Objective = None,
    bounds: Any = None,
    allowed: Allowed | None = None,
    max_move: Any = None,
    force: bool = False,
    md: Mapping[str, Any] | None = None,
    **handling: Unpack[Handling],
) -> MsgGenerator[str]:
    """Go on from a run's last stored shot, in a new run that is linked to it. Returns its uid.

    The run's settings and metadata carry over, but today's `RE.md` outranks that of its day.
    `timeout`, `max_failures`, `retake`, `on_abort` and `limits` carry over unless given.

    Parameters
    ----------
    run
        A run from a catalog, or a databroker Header. If it has been resumed before, this goes on
        from the last run of its chain.
    detectors, controls
        The devices, which must match the run's.
    evaluations
        A new budget, which includes the shots so far. A larger one extends a finished run.
    duration
        For a lock, likewise: the seconds that it is to hold for in all.
    objective
        Needed only if the run's objective was a function, which is not stored.
    bounds
        To narrow the run's own. They are never widened.
    allowed
        Needed if the run had one, as that is not stored either. It may be another, or a first.
    max_move
        In the place of the run's own.
    force
        Go on even though the controls' configuration, such as a calibration, has changed, or the
        run has no stop document, as on a server that lost its writer for good.
    md
        More metadata for the start document.
    """
    for name in handling.keys() - Handling.__annotations__.keys():
        raise TypeError(f"resume takes no {name!r}: a run keeps its settings")
    rig = Rig(detectors, controls, objective)
    engine = yield from Engine.attached()
    with engine.watching():
        history = yield from engine.compute(lambda: _history(StoredRun(run).resumable(force)))
        last = history.runs[-1]
        if duration is not None and "lock" not in last.entry:
            raise ValueError("only a lock has a duration; give a search its evaluations")
        rig.labels = LABELS if "lock" in last.entry else ()
        check_names(rig, last)
        allowed = allowed_again(allowed, last.settings)
        yield from rig.inspect(engine)
        rig.check_size("the run", len(last.settings.real.x0))
        rig.readbacks, walls = history.readbacks, _narrowed(rig, last.settings, bounds)
        _check_settings(rig, history, (yield from configuration_of(engine, rig.devices)), force)
        longest = read_max_move(max_move, walls.real.controls) or walls.real.max_move
        today = walls.with_real(max_move=longest, allowed=allowed, restricted=bool(allowed))
        make = partial(Executor, engine, rig, handling=last.entry["handling"] | handling)
        strategy: Strategy
        if "lock" in last.entry:
            so_far = yield from engine.compute(lambda: SoFar.after(last))
            strategy = locking_again(make, today, last, so_far, rig.present, evaluations, duration)
        else:
            search = yield from engine.compute(lambda: _restore(history, evaluations, today))
            strategy = _searching_again(make, search, last, handling)
    changed = {"bounds": bounds, "max_move": max_move, "duration": duration}
    args = {"run": last.uid, "evaluations": evaluations, "force": force, **handling}
    args |= {name: value for name, value in changed.items() if value is not None}
    return (yield from strategy.executor.run(strategy, "resume", args, md, last))


def _history(last: StoredRun) -> History:
    """A lock goes on from its last centre, and needs none of its shots."""
    return History(last.chain(), Shots.blank(0, 0)) if "lock" in last.entry else read_history(last)


def safety_of_today(bench: Mapping[str, Any], last: StoredRun) -> dict[str, Any]:
    """A bench's options, as keywords of `resume`. They tighten its limits, and loosen none."""
    options = {key: bench[key] for key in ("allowed", "bounds", "on_abort") if key in bench}
    before = last.entry["handling"].get("limits")
    limits = tighter(before, checked_limits(bench.get("limits"), None))
    settings = last.settings.real
    if today := read_max_move(bench.get("max_move"), settings.controls):
        both = np.array([today, settings.max_move or today], float)
        options["max_move"] = np.nan_to_num(both, nan=np.inf).min(axis=0).tolist()
    if "approach" in bench:
        anywhere = np.full(len(settings.x0), np.nan)
        today = read_approach(
            bench["approach"], settings.controls, anywhere, (settings.low, settings.high)
        )
        if today != settings.approach:  # It shifts a motor with play against the earlier shots.
            logger.warning("A resume keeps the run's own `approach`. Another takes a new run.")
    return options | ({"limits": limits} if limits != before else {})


def no_looser(bench: Mapping[str, Any], prior: StoredRun) -> dict[str, Any]:
    """A bench's options for a later plan, where they must not undo what its prior kept to."""
    own = {key: bench[key] for key in ("limits", "max_move") if key in bench}
    options = {**bench, "limits": prior.entry["handling"].get("limits")}
    options |= safety_of_today(own, prior)
    real, shapes = prior.settings.real, {}
    if real.names and isinstance(options.get("max_move"), list):
        options["max_move"] = dict(zip(real.names, options["max_move"], strict=True))
    if (given := bench.get("bounds")) is None:
        return options
    if isinstance(given, Mapping):  # Other names may be those of a basis.
        shapes = {
            key: pair for key, pair in given.items() if name_of(key) not in (real.names or ())
        }
        given = {key: pair for key, pair in given.items() if key not in shapes} or None
    low, high = read_bounds(given, real.controls, real.x0)
    low, high = np.maximum(low, real.low), np.minimum(high, real.high)
    if real.names:
        options["bounds"] = dict(zip(real.names, zip(low, high, strict=True), strict=True)) | shapes
    elif given is not None:
        options["bounds"] = low, high
    return options


def _narrowed(rig: Rig, settings: Settings, bounds: Any) -> Settings:
    """The run's settings, with its bounds within those that are given now."""
    real, own = settings.real, {}
    if settings.basis and isinstance(bounds, Mapping):
        own = {key: pair for key, pair in bounds.items() if key in (settings.names or ())}
        bounds = {key: pair for key, pair in bounds.items() if key not in own} or None
    floor, ceiling = rig.travel(len(real.x0))
    if np.any((real.low < floor) | (real.high > ceiling)) and bounds is None:
        raise ValueError(
            f"{rig.control_names} now has limits that the run did not keep to. Give bounds=."
        )
    low, high = rig.bounds(*_within(real, bounds))
    if real.approach:  # There must still be room for it.
        read_approach(real.approach, real.controls, np.full(len(low), np.nan), (low, high))
    if (narrower := (low > real.low) | (high < real.high)).any():
        logger.warning("The bounds of %s are now narrower.", real.controls.listed(narrower))
    settings = settings.with_real(low=low, high=high)
    low, high = _within(settings, own or None)
    return replace(settings, low=low, high=high)


def _within(settings: Settings, bounds: Any) -> Bounds:
    low, high = read_bounds(bounds, settings.controls, settings.x0)
    low, high = np.maximum(low, settings.low), np.minimum(high, settings.high)
    new = replace(settings, low=low, high=high)
    changed = (low > high) | (new.free != settings.free)
    if (changed := changed | (new.space.periodic != settings.space.periodic)).any():
        raise ValueError(
            f"these bounds leave {settings.controls.listed(changed)} no room in "
            "the run's own, or less than its period. That takes a new run."
        )
    return low, high


def _restore(history: History, evaluations: int | None, narrowed: Settings) -> Search:
    last, used, real = history.runs[-1], len(history.shots), narrowed.real
    finished = bool(last.read("result", ["method"]))
    if finished and (evaluations is None or evaluations == used):
        raise ValueError(
            f"run {last.uid[:8]} is finished. To extend it, give a budget of more than its "
            f"{used:,} evaluations."
        )
    settings, state = checkpoint(history)
    settings = settings.with_real(allowed=real.allowed, restricted=real.restricted)
    if settings.basis:  # For its coefficients, the controls' bounds are a part of what is allowed.
        settings = settings.with_real(low=real.low, high=real.high)
    if evaluations is None and settings.evaluations != last.settings.evaluations:
        evaluations = last.settings.evaluations  # It was extended, and stopped before a checkpoint.
    if state is None and not all(run.has_our_stages for run in history.runs):
        search = taken_over(settings, history.shots, evaluations)
    else:
        search = resumed(settings, history.shots, state, evaluations)
    if not np.array_equal(bounds := (narrowed.low, narrowed.high), (settings.low, settings.high)):
        search = taken_over(replace(search.settings, low=bounds[0], high=bounds[1]), history.shots)
    search.run = len(history.runs)
    search.settings = search.settings.with_real(max_move=real.max_move)
    return search


def _searching_again(
    make: Callable[[Settings], Executor], search: Search, last: StoredRun, handling: Handling
) -> Searching:
    before = last.entry["handling"].get("limits")
    same = checked_limits(handling.get("limits", before), None) == before
    since = last.settings.limits_since if same else search.evaluations
    search.settings = replace(search.settings, limits_since=since)
    check_region(search.settings.reachable, search.nearest_safe(search.settings.x0))
    return Searching(make(search.settings), search)


def _check_settings(
    rig: Rig, history: History, configuration: Mapping[str, Mapping[str, Any]], force: bool
) -> None:
    controls = {device.name for device in rig.controls}
    for device, now in configuration.items():
        before = history.configuration.get(device, now)
        # A bare ophyd signal gives its reading as its configuration.
        for field in sorted((before.keys() | now.keys()) - {*rig.readings}):
            old, new = plain(before.get(field)), plain(now.get(field))
            if old == new or _close(old, new) or (old is None and field.endswith(_RECORDED_LATER)):
                continue
            # The fewest digits that still show a change.
            digits = next((d for d in range(4, 17) if _rounded(old, d) != _rounded(new, d)), 17)
            old, new = _rounded(old, digits), _rounded(new, digits)
            change = f"setting {field} was {old!r:.40} in the run, and is now {new!r:.40}"
            matters = device in controls and not field.endswith(_HARMLESS)
            if (matters or field.endswith("_simulation")) and not force:
                raise ValueError(
                    f"the devices do not match the run: the {change}. `force` goes on."
                )
            logger.warning("The %s.", change)


def _rounded(value: Any, digits: int) -> Any:
    if isinstance(value, list):
        return [_rounded(item, digits) for item in value]
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


def _close(old: Any, new: Any) -> bool:
    """Whether numbers differ by no more than two machines' arithmetic would."""
    try:
        return np.shape(old) == np.shape(new) and np.allclose(old, new, rtol=1e-9, atol=0)
    except (TypeError, ValueError):
        return False
