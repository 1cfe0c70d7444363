"""Plots of a Hessian's modes: its eigenvalues and its eigenvectors."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from focal_orch._space import Array
from focal_orch.hessian import HessianResult
from focal_orch.hessian._card import clearly_negative, direction_error, listed
from focal_orch.hessian._display import ROUNDING
from focal_orch.physics import RUBIDIUM_RESONANCES
from focal_orch.views import _style as style
from focal_orch.views._subject import Subject

_MAX_BARS = 12
_MEANINGS = {
    style.BLUE: "direction known",
    style.PINK: "mixed with its neighbours",
    style.GREY: "within the noise",
}


def plot_spectrum(
    result: Any,
    ax: Axes | None = None,
    *,
    theory: ArrayLike | None = None,
    compare: Mapping[str, Any] | None = None,
    label: str | None = None,
) -> Axes:
    """The eigenvalues, with their standard errors and the noise floor, on a log scale.

    `theory` is a Hessian or its eigenvalues. `compare` maps labels to more results, such as
    ordinary CMA-ES's. A covariance estimate has no scale, so it is shifted to meet the theory, or
    else `result`. Negative eigenvalues are drawn by their size, as triangles. A pink bar marks
    modes so close that their directions may be mixed.
    """
    subject = Subject.of(result)
    main = subject.result
    n = len(main.eigenvalues)
    exact = None if theory is None else _eigenvalues(theory, n)
    others = {name: Subject.of(other).result for name, other in (compare or {}).items()}
    for name, other in others.items():
        if len(other.eigenvalues) != n:
            raise ValueError(f"{name!r} has {len(other.eigenvalues)} controls, not {n}")
    ax, modes, size = style.axes(ax), np.arange(1, n + 1), 6 if n <= 30 else 3.5
    ax.set(yscale="log", ylabel=style.curvature_label(subject, "Eigenvalue"))
    style.modes_axis(ax, n)

    values, note = (main.eigenvalues, "") if exact is None else _scaled(main, exact)
    reference = values if exact is None else exact
    if exact is None and main.method == "fit":
        reference = np.where(modes <= main.rank, values, 0)
    shown = [np.abs(values[_significant(main)]), _positive(reference)]
    for index, (name, other) in enumerate(others.items()):
        theirs, remark = _scaled(other, reference)
        look: dict[str, Any] = {"marker": "xs+D"[index % 4], "ms": size, "mfc": "none", "mew": 0.8}
        colour, text = style.COLOURS[1 + index % 5], style.literal(name) + remark
        ax.plot(modes, theirs, ls="", color=colour, label=text, **look)
        shown.append(_positive(theirs))
    if exact is not None:
        ax.plot(modes, exact.clip(1e-300), color="black", lw=1, zorder=4, label="theory")
    if main.noise_floor is not None:
        shown += [_positive(main.noise_floor) / 3, _positive(main.noise_floor)]
    sizes = np.concatenate(shown)
    low, high = (sizes.min() / 2, sizes.max() * 2) if len(sizes) else (0.1, 10.0)
    if not ax.get_autoscaley_on():  # Axes that share a scale must hold what the others show.
        low, high = min(low, ax.get_ylim()[0]), max(high, ax.get_ylim()[1])
    ax.set_ylim(max(low, high * ROUNDING**2), high)
    name = style.literal(label or ("measured" if main.method == "fit" else "the paper's method"))
    _draw(ax, main, values, name + note, size)
    for index, group in enumerate(_groups(main, n)):
        text = "directions may be mixed" * (not index)
        ax.axvspan(group[0] + 0.6, group[-1] + 1.4, 0, 0.025, color=style.PINK, lw=0, label=text)
    style.plain_log_ticks(ax)
    return style.finish(ax, subject.system, subject.doubt)


def _groups(result: HessianResult, count: int) -> list[Array]:
    """The sets of modes above the noise, from 0, that are known only as the space that they span.

    Only those that begin among the first `count` are listed.
    """
    groups = np.empty(0) if result.mode_groups is None else result.mode_groups
    sets = [
        np.flatnonzero(groups == group) for group in np.unique(groups[: min(count, result.rank)])
    ]
    return [modes for modes in sets if len(modes) > 1]


def _draw(ax: Axes, result: HessianResult, values: Array, name: str, size: float) -> None:
    modes, bottom = np.arange(1, len(values) + 1), ax.get_ylim()[0]
    heights, real = np.abs(values).clip(bottom), _significant(result)
    errors = result.eigenvalue_stderr
    if (floor := result.noise_floor) is not None:
        edges, tops = np.r_[modes - 0.5, modes[-1] + 0.5], floor.clip(bottom)
        ax.stairs(tops, edges, baseline=bottom, fill=True, color=style.PALE, label="noise floor")
    name += " ± error" * (errors is not None)
    groups = [
        (real & (values >= 0), "o", style.BLUE, style.BLUE, name),
        (~real & (values >= 0), "o", style.GREY, "none", "within the noise"),
        (~real & (values < 0), "v", style.GREY, "none", "within the noise, negative"),
        (real & (values < 0), "v", style.RED, style.RED, "negative: curves the wrong way"),
    ]
    for rows, marker, colour, face, text in groups:
        if rows.any():
            bars = None if errors is None or face == "none" else errors[rows]
            look: dict[str, Any] = {"ms": size, "mfc": face, "mew": 0.7, "lw": 0.8, "zorder": 3}
            ax.errorbar(modes[rows], heights[rows], bars, fmt=marker, c=colour, label=text, **look)


def _significant(result: HessianResult) -> Array:
    values = result.eigenvalues
    if result.method != "fit":
        return values != 0
    return (np.arange(len(values)) < result.rank) | clearly_negative(result)


def _positive(values: Array) -> Array:
    finite = values[np.isfinite(values)]
    return finite[finite > ROUNDING * np.abs(finite).max(initial=0)]


def _scaled(result: HessianResult, reference: Array) -> tuple[Array, str]:
    """A covariance estimate at the scale that fits the reference best, in decades."""
    values = result.eigenvalues
    rows = (values > 0) & (reference > ROUNDING * np.abs(reference).max())
    if result.method == "fit" or not rows.any():
        return values, ""
    return values * np.exp(np.log(reference[rows] / values[rows]).mean()), ", rescaled"


def _eigenvalues(theory: ArrayLike, n: int) -> Array:
    given = np.asarray(theory, float)
    if given.shape not in ((n,), (n, n)):
        raise ValueError(f"theory must be {n} eigenvalues or a {n} × {n} matrix, not {given.shape}")
    return np.sort(given if given.ndim == 1 else np.linalg.eigvalsh(given))[::-1]


def plot_eigenvectors(
    result: Any,
    ax: Axes | None = None,
    *,
    count: int = 5,
    resonances: Mapping[str, float] | None = None,
) -> Axes:
    """The `count` stiffest eigenvectors, one above another, against wavelength if it is known.

    Each has the angle by which it may be off. Those so alike that they may be mixed have a
    brace, and another colour.

    `resonances` maps names to nm, as `focal_orch.physics.RUBIDIUM_RESONANCES` does. Those are
    marked unasked on a run of the simulated rubidium bench.
    """
    subject = Subject.of(result)
    found = subject.result
    if count < 1:
        raise ValueError(f"count must be at least 1, not {count}")
    if resonances is None and subject.simulation == "rubidium":
        resonances = RUBIDIUM_RESONANCES
    if resonances and found.wavelengths is None:
        raise ValueError("resonances are in nm, and this result does not know its wavelengths")
    ax, vectors = style.axes(ax), found.eigenvectors[:, :count].T
    places = style.controls_axis(subject, ax.xaxis)
    spacing = 1.05 * (vectors.max() - min(0, vectors.min()))
    if spacing > 0.5:  # A round one lets like results share a scale.
        spacing = np.ceil(2 * spacing) / 2
    baselines = -spacing * np.arange(len(vectors))
    colours = _mark_doubts(ax, found, baselines, spacing)
    for base, vector, colour in zip(baselines, vectors, colours, strict=True):
        ax.axhline(base, color=style.GREY, lw=0.5)
        if len(places) <= _MAX_BARS:
            ax.bar(places, vector, (np.ptp(places) or 1) / len(places) / 2, base, color=colour)
        else:
            ax.fill_between(places, base, base + vector, color=colour, alpha=0.25, lw=0)
            ax.plot(places, base + vector, color=colour, lw=1)
    ax.use_sticky_edges = False
    ax.margins(x=max(0.02, 0.25 / len(places)))
    ax.set_yticks(baselines, [str(mode + 1) for mode in range(len(vectors))])
    name = "Mode" if found.scales is None else "Scaled mode"
    ax.set_ylabel(f"{name} (baselines {spacing:.2g} apart)")
    unknown = {style.BLUE: "direction's error unknown"} if found.eigenvector_error is None else {}
    for colour, text in (_MEANINGS | unknown).items():
        if colour in colours:
            ax.plot([], [], color=colour, label=text)
    if resonances:
        _mark(ax, resonances)
    return style.finish(ax, subject.system, subject.doubt)


def _mark_doubts(ax: Axes, result: HessianResult, baselines: Array, spacing: float) -> list[str]:
    """Write beside each mode how well its direction is known, and return the modes' colours."""
    count, beside = len(baselines), ax.get_yaxis_transform()
    rank = result.rank if result.method == "fit" else count
    colours = [style.BLUE if mode < rank else style.GREY for mode in range(count)]
    look: dict[str, Any] = {"transform": beside, "size": "small", "va": "center"}
    for modes in _groups(result, count):
        shown = modes[modes < count]
        top, bottom = baselines[shown[0]] + spacing / 4, baselines[shown[-1]] - spacing / 4
        brace = [1.01, 1.03, 1.03, 1.01], [top, top, bottom, bottom]
        ax.add_artist(Line2D(*brace, color=style.PINK, lw=1, transform=beside, clip_on=False))
        text = f"{listed(modes + 1)}\nmay be\nmixed"
        ax.text(1.045, (top + bottom) / 2, text, **look)
        for mode in shown[shown < rank]:
            colours[mode] = style.PINK
    for mode in range(count) if result.eigenvector_error is not None else ():
        if colours[mode] == style.BLUE:
            ax.text(1.02, baselines[mode], direction_error(result, mode), **look)
    return colours


def _mark(ax: Axes, resonances: Mapping[str, float]) -> None:
    left, right = ax.get_xlim()
    shown = {name: nm for name, nm in resonances.items() if left <= nm <= right}
    for (name, nm), colour in zip(shown.items(), cycle([style.ORANGE, style.GREEN, style.RED])):
        dashes = "--" if nm > np.median(list(shown.values())) else "-"
        ax.axvline(nm, color=colour, ls=dashes, lw=1, zorder=0, label=style.literal(name))
