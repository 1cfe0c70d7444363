"""What every plan does before its run: check its keywords against the devices and any prior."""

import logging
from collections.abc import Mapping, Sized
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from focal_orch._keywords import Controls, name_of, read_start, whole_number
from focal_orch._runs import StoredRun, signal_name
from focal_orch._runs._objective import is_function
from focal_orch._space import Array
from focal_orch.hessian import HessianResult
from focal_orch.plans._engine import Engine
from focal_orch.plans._rig import Rig
from focal_orch.search._aids import Aids, earlier_result, read_aids, run_of
from focal_orch.search._bounds import read_bounds
from focal_orch.search._focal import checked
from focal_orch.search._settings import Settings

logger = logging.getLogger("focal_orch")


def inspect(rig: Rig, options: dict[str, Any], strict: bool = False) -> MsgGenerator[Engine]:
    """Ask the devices what they are. A `prior` among the `options` is read, in its place.

    If `strict`, there must be one, and a run must have had these very devices and this objective.
    """
    engine, given = (yield from Engine.attached()), options.get("prior")
    with engine.watching():
        if given is None and not strict:
            yield from rig.inspect(engine)
            return engine
        if strict and not isinstance(given, HessianResult):
            given = yield from engine.compute(lambda: StoredRun.of(options["prior"]).latest())
            check_names(rig, given)
        prior = yield from engine.compute(lambda: earlier_result(given))
        entry, detectors = vars(prior)["_run"], {device.name for device in rig.detectors}
        if detectors == set(entry.get("detectors", ())) and not is_function(entry):
            rig.objective = rig.objective or entry["objective"]
        yield from rig.inspect(engine)
    if strict:
        rig.check_size("the Hessian", len(prior.setting))
    # A Hessian of other devices would send these to places that mean nothing for them.
    if (before := ", ".join(entry.get("controls", ()))) not in ("", rig.control_names):
        raise ValueError(f"the earlier run had the controls {before}, not {rig.control_names}")
    lacks_nm = prior.wavelengths is None and len(prior.optimum) == rig.size
    options["prior"] = replace(prior, wavelengths=rig.nm) if lacks_nm else prior
    _keep_limits(options, entry.get("handling", {}).get("limits"), rig)
    return engine


def check_names(rig: Rig, run: StoredRun) -> None:
    for role, devices, order in ("controls", rig.controls, list), ("detectors", rig.detectors, set):
        names = [device.name for device in devices]
        if order(names) != order(run.entry[role]):
            raise ValueError(
                f"run {run.uid[:8]} had the {role} {', '.join(run.entry[role])}, "
                f"not {', '.join(names)}"
            )
    stored = signal_name(run.entry)
    if is_function(run.entry):
        if not callable(rig.objective):
            called = f"{stored}()" if stored.isidentifier() else stored
            raise ValueError(f"the run's objective was the function {called}; give it again")
    elif rig.objective not in (None, stored):
        given = "a function" if callable(rig.objective) else rig.objective
        raise ValueError(f"the run's objective was {stored}, not {given}")
    else:
        rig.objective = stored


def _keep_limits(options: dict[str, Any], before: Mapping[str, Any] | None, rig: Rig) -> None:
    """New limits on one reading leave those on the others, and None or {} lifts them all."""
    if before and "limits" not in options:
        options["limits"] = before
    elif before and isinstance(given := options["limits"], Mapping) and given:
        kept = {k: pair for k, pair in before.items() if rig.fields is None or k in rig.fields}
        options["limits"] = kept | {name_of(key): pair for key, pair in given.items()}


def settings_for(
    rig: Rig, x0: Any, options: Mapping[str, Any], evaluations: int, dry: bool
) -> Settings:
    """A plan's `x0` and its keywords of the search, checked, with what the devices declare."""
    if x0 is None and rig.present is None and options.get("prior") is not None:
        x0 = options["prior"].setting
    at_zeros = (dry and rig.scalar) or (rig.flyers and rig.size)
    if x0 is None and rig.present is None and not at_zeros:
        raise ValueError(f"give x0, as the present setting of {rig.control_names} cannot be read")
    start = rig.present if x0 is None else x0
    if start is None or isinstance(start, Real):
        start = np.full(rig.size or 1, start or 0.0)
    names = _names(rig, options.get("prior")) if options.get("names") is None else options["names"]
    if names is rig.names and isinstance(start, Sized) and not isinstance(start, Mapping | str):
        rig.check_size("x0", len(start))
    start, controls = read_start(start, names, rig.present)
    rig.check_size("x0", len(start))
    given, travel = options, rig.travel(len(start))
    aids, options = read_aids(given, controls, travel, rig.nm)
    controls = Controls(controls.count, controls.names or options.get("names"))
    units = controls.units(options.get("units"), [axis.unit for axis in rig.declared])
    bounds = rig.bounds(*read_bounds(options.get("bounds"), controls, start))
    if (period := options.get("period")) is None or isinstance(period, Mapping):
        period = controls.numbers("period", period, controls.numbers("period", rig.period, 0.0))
    if x0 is None and rig.present is None:  # a dry run's asyncio devices, or a new Sequencer
        start = np.clip(start, *bounds)
    options = {
        **options,
        "names": controls.names,
        "units": units,
        "bounds": bounds,
        "period": period,
    }
    options["burst"] = _burst(rig, options.get("burst"))
    if rig.flyers and rig.present is None:
        rig.present = start
        if options.get("max_move") is not None or options.get("approach") is not None:
            logger.warning(
                "%s cannot say where it is, so it is taken to be at the start.", rig.control_names
            )
    if x0 is None and aids.prior is not None and not _will_do(rig.inset(start), options, aids):
        return settings_for(rig, np.clip(aids.prior.setting, *bounds), given, evaluations, dry)
    settings = checked(rig.inset(start), evaluations, options, aids)
    if settings.basis:  # What each motor reads says nothing of one coefficient.
        rig.readbacks = []
        if rig.whole.any():
            logger.warning(
                "Some controls are rounded to whole numbers, which the fit of a basis cannot see. "
                "Its result holds only if the peak is tens of them wide."
            )
        return settings
    speeds = tuple(axis.speed for axis in rig.declared)
    return replace(settings, speeds=speeds if rig.scalar and any(speeds) else None)


def _names(rig: Rig, prior: HessianResult | None) -> tuple[str, ...] | None:
    """The devices' own, unless an earlier run of the same devices gave them others."""
    before = run_of(prior) if prior and "controls" in vars(prior)["_run"] and rig.scalar else None
    return (before.real.names if before else None) or rig.names


def _burst(rig: Rig, given: Any) -> int | None:
    if given is None:
        return rig.rows(None)
    if (rows := rig.rows(whole_number("burst", given, 1))) is None:
        raise ValueError(
            f"burst needs hardware that plays a table, such as a Sequencer, and "
            f"{rig.control_names} takes one setting at a time"
        )
    if rows < given:
        raise ValueError(f"burst is {given:,}, and {rig.control_names} holds {rows:,} rows")
    return rows


def _will_do(start: Array, options: Mapping[str, Any], aids: Aids) -> bool:
    """Whether a warm start can begin where the controls are."""
    try:
        settings = checked(start, 1, options, Aids(None, None, {}))
    except ValueError:  # One that is not about the start comes again.
        return False
    if aids.reaches_prior(settings):
        return True
    if len(start) > 2 and not np.ptp(start):  # A flat mask is a shaper that was just switched on.
        return False
    logger.warning(
        "The basis cannot reach the earlier setting from where the controls are, so this starts "
        "where they are. To start on that setting, give it as x0."
    )
    return True
