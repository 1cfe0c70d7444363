"""The plans that start a search."""

import logging
from collections.abc import Mapping
from typing import Any, Unpack

from bluesky.utils import MsgGenerator

from focal_orch._keywords import PerControl
from focal_orch.plans._executor import Executor
from focal_orch.plans._guard import Handling
from focal_orch.plans._rig import Objective, Rig
from focal_orch.plans._run import check_controls, inspect, settings_for, start_document
from focal_orch.plans._searching import Searching
from focal_orch.plans._signature import public_plan
from focal_orch.search._focal import new_search
from focal_orch.search._settings import Options
from focal_orch.search._stages._choice import seeks_scales

logger = logging.getLogger("focal_orch")


class Keywords(Options, Handling, total=False):
    """The keywords of the search, and those that say what to do when things go wrong."""


@public_plan
def focal(
    detectors: Any,
    controls: Any,
    *,
    evaluations: int,
    x0: PerControl | None = None,
    objective: Objective = None,
    md: Mapping[str, Any] | None = None,
    **keywords: Unpack[Keywords],
) -> MsgGenerator[str]:
    """Climb to the optimum, measure the Hessian there, and leave the controls at the optimum.

    It also takes the keywords of `focal_orch.Focal`. Of those, `names`, `units`, `bounds` and
    `period` default to what the controls declare. Returns the run's uid.

    Parameters
    ----------
    detectors
        The readables to trigger and read at each shot.
    controls
        One movable that takes an array, or a list of scalar ones.
    evaluations
        The budget, never exceeded. Reference shots and retries count; a shot that is repeated
        after a pause or a suspension does not.
    x0
        The start, one number for all controls, one for each, or some by name; by default, where the
        controls are.
    objective
        A field's name, or a function of a dictionary of all fields' values. By default, the one
        scalar that the detectors hint at. Plots call a function by its `name` or its `__name__`,
        and a lambda by the fields that it uses.
    md
        Metadata for the start document.
    timeout
        Seconds after which a move or a trigger counts as a bad reading. By default, the devices'
        own time-outs apply.
    max_failures
        This many bad readings in a row stop the run, which can be resumed; 10 by default.
    retake
        How many shots before a suspension are discarded and taken again, because a suspender
        trips some time after the light goes; 10 by default.
    on_abort
        Where the controls go on an abort or a failure: ``"stay"`` (the default), ``"start"``,
        ``"best"`` (the best that was measured) or a setting, in which controls may be left out
        by name.
    limits
        The range that each of some readings must keep to, as ``{"loss_monitor": (None, 5)}``. A
        shot outside is stored as a bad reading, and the search keeps away from there. If a run
        stops on such a shot, the controls do not stay, but go back to the last good one.
    """
    rig = Rig(detectors, controls, objective)
    return (yield from _search("focal", rig, evaluations, x0, md, dict(keywords)))


@public_plan
def survey(
    detectors: Any,
    controls: Any,
    *,
    evaluations: int,
    x0: PerControl | None = None,
    objective: Objective = None,
    md: Mapping[str, Any] | None = None,
    **keywords: Unpack[Keywords],
) -> MsgGenerator[str]:
    """Measure the Hessian about an optimum that you already have, with no climb.

    The optimum is `x0`, or where the controls are. The keywords are those of `focal`.
    """
    if "survey" in keywords:
        raise TypeError("the survey plan spends all its budget on the survey, so drop survey=")
    rig = Rig(detectors, controls, objective)
    return (yield from _search("survey", rig, evaluations, x0, md, {**keywords, "survey": 1}))


def _search(
    name: str, rig: Rig, evaluations: int, x0: Any, md: Any, options: dict[str, Any]
) -> MsgGenerator[str]:
    engine = yield from inspect(rig, options)
    args = {"evaluations": evaluations, "x0": x0, **options}
    handling = {key: options.pop(key) for key in Handling.__annotations__ if key in options}
    check_controls(rig, options.get("prior"))
    settings = settings_for(rig, x0, options, evaluations, engine.dry)
    executor = Executor(engine, rig, settings, handling)
    if settings.basis and not isinstance(args.get("basis"), str | None):
        args["basis"] = settings.names  # The settings hold its matrix.
    free = settings.reduced
    if rig.scalar and seeks_scales(free):
        logger.warning(
            "Without bounds, the search may try %s thousands of units away.",
            free.controls.listed(free.space.open_ended),
        )
    searching = Searching(executor, new_search(settings, bool(rig.readbacks)))
    return (yield from searching.run(start_document(name, rig, args, md), md))
