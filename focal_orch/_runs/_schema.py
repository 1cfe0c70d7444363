"""The names under which a run is stored. Stored runs hold them, so they never change."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from focal_orch.hessian import Finding, HessianResult

KEY = "focal"  # the start document's entry for all that is ours
FORMAT = 3

# Our fields in `primary`. They take a prefix when a device has a field of the same name.
OWN_FIELDS = ["evaluation", "setpoint", "objective", "stage", "generation", "fault"]
OWN_FIELDS += ["role", "request", "pair"]  # from format 3 on
BEYOND = "beyond_limits"  # one more, in runs that have limits
COEFFICIENTS = "coefficients"  # and in those that have a basis
OWN_FIELDS += [BEYOND, COEFFICIENTS]
SPARE_FRAME = ": a frame with no shot"  # how the fault of such a row ends

# What a start document says of its own run. The rest is the user's.
_OWN = {KEY, "uid", "time", "scan_id", "plan_name", "plan_type", "plan_args", "hints", "num_points"}
_OWN |= {"detectors", "motors", "versions", "library_versions", "num_intervals"}

_TEXTS = ("warnings", "findings", "names", "units")  # of a result, each stored as one JSON list


def entry_of(start: Mapping[str, Any]) -> dict[str, Any]:
    """Our entry in a start document; empty for another plan's."""
    entry = start.get(KEY)
    return entry if isinstance(entry, dict) and "format" in entry else {}


def user_metadata(start: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in start.items() if key not in _OWN}


def result_fields(result: HessianResult) -> dict[str, Any]:
    """The `result` stream's one event. What is None or empty is left out."""
    values = {f.name: getattr(result, f.name) for f in fields(result) if f.name[0] != "_"}
    values["findings"] = [vars(finding) for finding in result.findings]
    if vars(result)["_embedding"]:
        values["setting"] = result.setting
    for name in _TEXTS:
        if values[name] is not None:
            values[name] = json.dumps(values[name], ensure_ascii=False)
    return {name: value for name, value in values.items() if value is not None and np.size(value)}


def result_from(event: Mapping[str, Any]) -> HessianResult:
    values = {f.name: np.asarray(event[f.name]) for f in fields(HessianResult) if f.name in event}
    plain: dict[str, Any] = {name: v if v.ndim else v.item() for name, v in values.items()}
    plain.update({name: tuple(json.loads(plain[name])) for name in _TEXTS if name in plain})
    plain.update({name: bool(plain[name]) for name in ("trusted", "maximize")})
    plain["findings"] = tuple(Finding(**finding) for finding in plain.get("findings", ()))
    return HessianResult(**plain)


def checkpoint_fields(state: Mapping[str, Any]) -> dict[str, Any]:
    """An event of `checkpoints`. Its arrays go end to end, as each costs a catalog two requests."""
    arrays = {name: value for name, value in state.items() if np.ndim(value)}
    return {name: value for name, value in state.items() if name not in arrays} | {
        "arrays": np.concatenate([array.ravel() for array in arrays.values()], dtype=float)[None],
        "shapes": json.dumps({name: array.shape for name, array in arrays.items()}),
    }


def state_from(event: Mapping[str, Any]) -> dict[str, Any]:
    """The search's state. An array may also have a field of its own."""
    state = dict(event)
    rest = np.ravel(state.pop("arrays", []))
    for name, shape in json.loads(state.pop("shapes", "{}")).items():
        values, rest = np.split(rest, [np.prod(shape)])
        state[name] = values.reshape(shape)
    return state


def wavelengths(
    configuration: Mapping[str, Mapping[str, Any]], controls: list[str], n: int
) -> np.ndarray | None:
    """Each control's wavelength in nm, if its device's configuration declares them."""
    for name in controls:
        for field, value in configuration.get(name, {}).items():
            if field.endswith("_wavelengths") and np.shape(value) == (n,):
                return np.array(value, float)
    return None
