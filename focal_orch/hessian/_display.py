"""A result as text, as HTML and as a labelled Dataset."""

from __future__ import annotations

import math
import sys
import textwrap
from dataclasses import fields
from html import escape
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from ._result import HessianResult

_LEADING = 10
_FEW = 6  # controls, whose optimum fits on a line

# Dimensions, meaning, and whether the values are in the Hessian's units.
_ARRAYS = {
    "matrix": (("control", "control_2"), "Hessian of the loss", True),
    "stderr": (("control", "control_2"), "standard error of the Hessian", True),
    "eigenvalues": (("mode",), "eigenvalue", True),
    "eigenvalue_stderr": (("mode",), "standard error of the eigenvalue", True),
    "noise_floor": (("mode",), "noise floor", True),
    "eigenvectors": (("control", "mode"), "eigenvector", False),
    "optimum": (("control",), "optimum", False),
    "period": (("control",), "period, or 0 for none", False),
    "predicted": (("check",), "predicted signal of an unseen shot", False),
    "measured": (("check",), "measured signal of that shot", False),
}


def summary(result: HessianResult) -> str:
    """The verdict, the headline figures and the leading eigenvalues, in ASCII signs."""
    lines = [f"{_title(result)}: {verdict(result)}"]
    for warning in result.warnings:
        lines.append(textwrap.fill(warning, 80, initial_indent="  ! ", subsequent_indent="    "))
    lines += [f"{name}: {value}" for name, value in headlines(result).items()]
    lines += ["", f"Leading eigenvalues, {scale(result)}:"]
    lines += [f"{mode:>4}  {value}  {note}".rstrip() for mode, value, note in leading(result)]
    return "\n".join(lines).replace("±", "+/-")


def html(result: HessianResult) -> str:
    """The same as `summary`, for a notebook. It takes the page's own colours."""
    left = '<td style="text-align:left">'

    def table(rows: Any) -> str:
        cells = ("".join(f"{left}{escape(cell)}</td>" for cell in row) for row in rows)
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"

    colour = "#0072B2" if result.trusted else "#D55E00"
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in result.warnings)
    return (
        f'<div style="border-left:4px solid {colour};padding-left:1em;max-width:50em">'
        f"<p>{escape(_title(result))}: <b>{verdict(result)}</b></p>"
        + f"<ul>{warnings}</ul>"
        * bool(warnings)
        + f"{table(headlines(result).items())}"
        f"<p>Leading eigenvalues, {scale(result)}:</p>{table(leading(result))}</div>"
    )


def to_xarray(result: HessianResult) -> Any:
    """The arrays as an xarray Dataset, and the rest as its attributes, ready for NetCDF."""
    n = len(result.eigenvalues)
    unit = "signal / control^2" if result.method == "fit" else "arbitrary"
    variables = {
        name: (dims, np.array(value), {"long_name": meaning} | ({"units": unit} if scaled else {}))
        for name, (dims, meaning, scaled) in _ARRAYS.items()
        if (value := getattr(result, name)) is not None
    }
    coords: dict[str, Any] = {"control": range(n), "control_2": range(n), "mode": range(1, n + 1)}
    if result.wavelengths is not None:
        for suffix in "", "_2":
            coords[f"wavelength{suffix}"] = f"control{suffix}", result.wavelengths, {"units": "nm"}
    scalars = {field.name: getattr(result, field.name) for field in fields(result)}
    attrs = {
        name: int(value) if isinstance(value, bool | np.bool_) else value  # NetCDF has no Booleans
        for name, value in scalars.items()
        if name[0] != "_" and np.isscalar(value)
    }
    attrs["warnings"] = "\n".join(result.warnings)
    return import_module("xarray").Dataset(variables, coords, attrs)


def verdict(result: HessianResult) -> str:
    return "trusted" if result.trusted else "NOT trusted"


def headlines(result: HessianResult) -> dict[str, str]:
    figures = {"Signal at the optimum": measured(result.signal, result.signal_stderr)}
    if len(result.optimum) <= _FEW:
        figures["Optimum"] = ", ".join(f"{value:.5g}" for value in result.optimum)
    if result.method == "fit":
        if math.isfinite(result.error):
            percent = 100 * result.error
            figures["Matrix error"] = f"{percent:.0f}%" if percent >= 9.95 else f"{percent:#.2g}%"
        figures["Rank"] = f"{result.rank} of {len(result.eigenvalues)}"
    return figures | {"Structure": result.structure}


def leading(result: HessianResult) -> list[tuple[str, str, str]]:
    """The rows of a table of eigenvalues: the mode, its value and a remark."""
    rows, errors, negative = [], result.eigenvalue_stderr, clearly_negative(result)
    for i, value in enumerate(result.eigenvalues[:_LEADING]):
        note = "(within the noise)" * (result.method == "fit" and i >= result.rank)
        if negative[i]:
            note = "(curves the wrong way)"
        rows.append((str(i + 1), measured(value, math.nan if errors is None else errors[i]), note))
    more = len(result.eigenvalues) - _LEADING
    return rows + [("", f"and {more} more", "")] * (more > 0)


def clearly_negative(result: HessianResult) -> Any:
    """Which eigenvalues are below zero by more than noise explains."""
    if result.trusted or result.noise_floor is None or result.eigenvalue_stderr is None:
        return np.zeros(len(result.eigenvalues), bool)
    return -result.eigenvalues > np.maximum(result.noise_floor, 4 * result.eigenvalue_stderr)


def measured(value: float, stderr: float) -> str:
    """A value to as many digits as the first two of its error reach."""
    if not math.isfinite(value):
        return "unknown"
    if not 0 < stderr < math.inf:
        return f"{value:#.4g}".rstrip(".")
    size = math.floor(math.log10(max(abs(value), stderr)))
    power = 0 if -4 <= size < 5 else max(size, sys.float_info.min_10_exp)
    places = min(max(power + 1 - math.floor(math.log10(stderr)), 0), 8)
    text = f"{value / 10**power:.{places}f} ± {stderr / 10**power:.{places}f}"
    return f"({text})e{power:+03}" if power else text


def _title(result: HessianResult) -> str:
    n = len(result.eigenvalues)
    controls = f"{n} control{'s' * (n != 1)}"
    return f"Hessian of {controls} from {result.evaluations:,} evaluations, by {result.method}"


def scale(result: HessianResult) -> str:
    return "signal per control unit squared" if result.method == "fit" else "with no scale"
