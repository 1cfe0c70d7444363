"""A result as data for other programs."""

from importlib import import_module
from typing import Any

import numpy as np

from . import _scaling
from ._controls import moving_units, units_differ
from ._dispersion import dispersion_of
from ._figures import Figures

# Dimensions, meaning, and whether the values are in the Hessian's units.
_ARRAYS = {
    "matrix": (("control", "control_2"), "Hessian of the loss", True),
    "stderr": (("control", "control_2"), "standard error of the Hessian", True),
    "eigenvalues": (("mode",), "eigenvalue", True),
    "eigenvalue_stderr": (("mode",), "standard error of the eigenvalue", True),
    "noise_floor": (("mode",), "noise floor", True),
    "eigenvectors": (("control", "mode"), "eigenvector", False),
    "eigenvector_error": (("mode",), "error of the eigenvector, as the sine of an angle", False),
    "mode_groups": (("mode",), "group of modes that are known only together", False),
    "optimum": (("control",), "optimum", False),
    "optimum_stderr": (("control",), "standard error of the optimum", False),
    "period": (("control",), "period, or 0 for none", False),
    "scales": (("control",), "what the control was divided by", False),
    "predicted": (("check",), "predicted signal of an unseen shot", False),
    "measured": (("check",), "measured signal of that shot", False),
}
_SCALED = (
    "matrix",
    "stderr",
    "eigenvalues",
    "eigenvalue_stderr",
    "eigenvectors",
    "eigenvector_error",
    "mode_groups",
    "scales",
)


def to_mapping(result: Figures) -> dict[str, Any]:
    """The fields. Mixed units add those of `scaled`, and a shaper its `dispersion`."""
    data = {name: value for name, value in vars(result).items() if name[0] != "_"}
    data["findings"] = [vars(finding) for finding in result.findings]
    data["setting"] = result.setting
    if embedding := vars(result)["_embedding"]:
        data["basis"] = embedding.matrix
    if units_differ(result):
        scaled = vars(_scaling.scaled(result, None))
        data["scaled"] = {name: scaled[name] for name in _SCALED}
    if dispersion := dispersion_of(result):
        data["dispersion"] = vars(dispersion)
    return data


def to_dataset(result: Figures) -> Any:
    """The arrays as variables, and the rest as attributes, ready for NetCDF."""
    data, n = to_mapping(result), len(result.eigenvalues)
    variables = _variables(data, _curvature_unit(result))
    if "basis" in data:
        about = {"long_name": "the real controls at the optimum"}
        variables["setting"] = ("real_control",), data["setting"], about
        about = {"long_name": "the real controls' move for a unit of each coefficient"}
        variables["basis"] = ("real_control", "control"), np.array(data["basis"]), about
    for name, (dims, values, about) in _variables(data.get("scaled", {}), "signal").items():
        about["long_name"] += ", in scaled controls"
        variables[f"scaled_{name}"] = dims, values, about
    coords: dict[str, Any] = {"control": range(n), "control_2": range(n), "mode": range(1, n + 1)}
    labels: dict[str, tuple[Any, dict[str, str]]] = {
        "control_name": (result.names, {}),
        "control_unit": (result.units, {}),
        "wavelength": (result.wavelengths, {"units": "nm"}),
    }
    for name, (values, about) in labels.items():
        for suffix in ("", "_2") if values is not None else ():
            coords[name + suffix] = f"control{suffix}", np.array(values), about
    attrs = {
        name: int(value) if isinstance(value, bool | np.bool_) else value  # NetCDF has no Booleans
        for name, value in data.items()
        if np.isscalar(value)
    }
    attrs |= {f"dispersion_{name}": value for name, value in data.get("dispersion", {}).items()}
    attrs["warnings"] = "\n".join(result.warnings)
    attrs["findings"] = " ".join(finding.code for finding in result.findings)
    return import_module("xarray").Dataset(variables, coords, attrs)


def _variables(data: dict[str, Any], unit: str) -> dict[str, Any]:
    return {
        name: (dims, np.array(value), {"long_name": meaning} | ({"units": unit} if curved else {}))
        for name, (dims, meaning, curved) in _ARRAYS.items()
        if (value := data.get(name)) is not None
    }


def _curvature_unit(result: Figures) -> str:
    if result.method != "fit":
        return "arbitrary"
    if result.units is None or units_differ(result):
        return "signal / control^2"
    unit = moving_units(result).pop() or "control"
    return f"signal / {unit if unit.isalpha() else f'({unit})'}^2"
