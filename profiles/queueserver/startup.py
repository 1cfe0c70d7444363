"""The RE Manager's environment: a RunEngine, a store, a bench, and plans that take JSON.

FOCAL_BENCH names a bench file or a simulated bench, and FOCAL_STORE a folder or a Tiled server.

The RE Manager turns names into devices in the parameters that have no annotation. Those that must
stay text, such as an objective that is named as its detector is, or climb="focal", are annotated.
"""

import re
import typing

from bluesky import RunEngine

from focal_orch import plans as _plans
from focal_orch.lab import open_lab

RE = RunEngine(context_managers=[])
_lab = open_lab(RE=RE, progress=False)
_store, _bench = _lab.store, _lab.bench


def _by_name(bench):
    """The bench's devices and their topmost parents, whose parts are then named as `stage.x`."""
    controls = bench.controls if isinstance(bench.controls, list) else [bench.controls]
    devices, parents = [*bench.detectors, *controls], []
    for device in devices:
        while getattr(device, "parent", None) is not None:
            device = device.parent
        parents.append(device)
    # The RE Manager takes only Python's names, and ophyd-async's have hyphens.
    return {re.sub(r"\W", "_", device.name): device for device in [*devices, *parents]}


globals().update(_by_name(_bench))


def focal(
    detectors=None,
    controls=None,
    *,
    objective: str | None = None,
    md: dict | None = None,
    **keywords: typing.Any,
):
    """Optimise, and measure the Hessian. Devices and keywords default to the bench's."""
    keywords = _bench.options | _given(objective=objective, md=md) | keywords
    return (yield from _plans.focal(*_devices(detectors, controls), **keywords))


def survey(
    detectors=None,
    controls=None,
    *,
    objective: str | None = None,
    md: dict | None = None,
    **keywords: typing.Any,
):
    """Measure the Hessian where the controls are. Devices and keywords default to the bench's."""
    options = {key: value for key, value in _bench.options.items() if key != "survey"}
    keywords = options | _given(objective=objective, md=md) | keywords
    return (yield from _plans.survey(*_devices(detectors, controls), **keywords))


def resume(
    run: str | int = -1,
    detectors=None,
    controls=None,
    *,
    md: dict | None = None,
    **keywords: typing.Any,
):
    """Go on with a stored run, named by its uid or scan id; by default, the latest."""
    stored, objective = _store.catalog[run], _bench.options.get("objective")
    if callable(objective) and stored.start.get("focal", {}).get("objective", "").endswith("()"):
        keywords["objective"] = objective
    keywords = _lab.safety_for(stored) | keywords
    return (yield from _plans.resume(stored, *_devices(detectors, controls), md=md, **keywords))


def characterise(
    detectors=None,
    controls=None,
    *,
    objective: str | None = None,
    md: dict | None = None,
    **keywords: typing.Any,
):
    """Measure the detector's noise and the settle time, and estimate a run's duration."""
    keywords |= {"objective": objective or _bench.options.get("objective"), "md": md}
    keywords = {
        key: _bench.options.get(key) for key in ("bounds", "allowed", "limits", "max_move")
    } | keywords
    return (yield from _plans.characterise(*_devices(detectors, controls), **keywords))


def _devices(detectors, controls):
    return detectors or _bench.detectors, controls or _bench.controls


def _given(**keywords):
    return {key: value for key, value in keywords.items() if value is not None}
