"""Keeping the controls on an optimum that moves."""

from collections.abc import Mapping
from typing import Any, Unpack

from bluesky.utils import MsgGenerator

from focal_orch._keywords import PerControl, whole_number
from focal_orch._space import Allowed
from focal_orch.plans._executor import Executor
from focal_orch.plans._guard import Moving
from focal_orch.plans._locking import LABELS, Locking, Schedule, SoFar
from focal_orch.plans._modes import warn_if_untrusted, with_hessian
from focal_orch.plans._rig import Objective, Rig
from focal_orch.plans._signature import public_plan
from focal_orch.search._aids import handed_on
from focal_orch.search._prior import MOST_DIRECTIONS

_USUAL_MODES = 32


@public_plan
def lock(
    prior: Any,
    detectors: Any,
    controls: Any,
    *,
    evaluations: int | None = None,
    duration: float | None = None,
    interval: float | None = None,
    patience: float | None = None,
    modes: int | None = None,
    basis: Any = None,
    x0: PerControl | None = None,
    bounds: Any = None,
    allowed: Allowed | None = None,
    seed: int | None = None,
    objective: Objective = None,
    md: Mapping[str, Any] | None = None,
    **handling: Unpack[Moving],
) -> MsgGenerator[dict[str, Any]]:
    """Keep the controls on a wandering optimum, with as little dither as noise and drift allow.

    It holds still while the source is dark. If the peak is gone for good, or the Hessian no longer
    fits it, the plan raises a RuntimeError that says so. Its history is in the stream ``track``.
    At its end it stores these in ``findings``, and returns them with the run's ``uid``:

    setting, signal, state
        Where it left the controls, the signal there, and ``"held"`` or ``"dark"``.
    moved
        How far each control has moved; or with over 30, each shape and mode.
    loss, outages, evaluations
        The share of the signal that it thinks it lost, how often it was dark, and its shots.

    Parameters
    ----------
    prior
        A finished run from a catalog, or a `HessianResult` from a fit. Either remembers the run's
        basis, bounds, held controls, `limits`, `max_move` and `approach`.
    evaluations, duration
        It ends after so many shots, or so many seconds. With neither, it runs until it is stopped.
    interval
        The least seconds from one shot to the next.
    patience
        The seconds of darkness after which the peak counts as gone. By default that is an hour,
        or half of the lock's length if that is less.
    modes
        The most of the measured directions to work along; 32 by default, and up to 100.
    basis
        Move only in these shapes.
    x0
        The start. By default that is where the controls are, or the prior's optimum if that
        clearly reads better.
    bounds, allowed, seed, objective, md, timeout, max_failures, retake, limits, max_move, approach
        As for `focal`. `allowed` is needed if the run had one, which is not stored.
    on_abort
        As for `focal`, but ``"best"`` by default, which is the lock's last centre.
    """
    schedule = Schedule(evaluations, duration, interval, patience)
    most = whole_number("modes", _USUAL_MODES if modes is None else modes, 1, MOST_DIRECTIONS)
    rig = Rig(detectors, controls, objective, LABELS)
    options = {"prior": prior, "basis": basis, "bounds": bounds, "allowed": allowed, "seed": seed}
    engine = yield from with_hessian(rig, options, handling)
    executor = Executor.of(engine, rig, x0, {"on_abort": "best"} | options)
    settings, result = executor.settings, options["prior"]
    assert settings.prior is not None
    rival = settings.coordinates.settings(settings.prior.optimum) if x0 is None else None
    locking = Locking(executor, most, schedule, SoFar(settings.x0, settings.prior.uid), rival)
    if not handed_on(result, settings):
        warn_if_untrusted(result)
    args = {"prior": result, **vars(schedule), "modes": modes, "x0": x0, "bounds": bounds}
    uid = yield from executor.run(locking, "lock", args | dict(handling), md)
    return {**locking.found, "uid": uid}
