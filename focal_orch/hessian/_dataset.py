"""A result's fields as a labelled Dataset."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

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
    "predicted": (("check",), "predicted signal of an unseen shot", False),
    "measured": (("check",), "measured signal of that shot", False),
}


def to_dataset(fields: Mapping[str, Any]) -> Any:
    """The arrays as variables, and the rest as attributes, ready for NetCDF."""
    n = len(fields["eigenvalues"])
    unit = "signal / control^2" if fields["method"] == "fit" else "arbitrary"
    variables = {
        name: (dims, np.array(value), {"long_name": meaning} | ({"units": unit} if scaled else {}))
        for name, (dims, meaning, scaled) in _ARRAYS.items()
        if (value := fields[name]) is not None
    }
    coords: dict[str, Any] = {"control": range(n), "control_2": range(n), "mode": range(1, n + 1)}
    if (wavelengths := fields["wavelengths"]) is not None:
        for suffix in "", "_2":
            coords[f"wavelength{suffix}"] = f"control{suffix}", wavelengths, {"units": "nm"}
    attrs = {
        name: int(value) if isinstance(value, bool | np.bool_) else value  # NetCDF has no Booleans
        for name, value in fields.items()
        if name[0] != "_" and np.isscalar(value)
    }
    attrs["warnings"] = "\n".join(fields["warnings"])
    return import_module("xarray").Dataset(variables, coords, attrs)
