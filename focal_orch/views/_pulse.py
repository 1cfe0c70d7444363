"""Plots of the optimum: the controls, and for a pulse shaper the pulse."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from focal_orch._space import Array
from focal_orch.hessian._controls import units_differ
from focal_orch.hessian._dispersion import is_shaper
from focal_orch.hessian._display import measured
from focal_orch.physics._laser import TWO_PI_C
from focal_orch.views import _style as style
from focal_orch.views._subject import NothingToShow, Subject

_SAMPLES = 4001
_MAX_WRITTEN, _MAX_ERRORS = 8, 4  # controls, up to which there is room for those numbers


def plot_optimum(result: Any, ax: Axes | None = None, *, spectrum: Any = None) -> Axes:
    """The best setting of each control.

    Spectral phases are also drawn without their constant and linear parts, which only delay the
    pulse, over the laser's `spectrum` if that is known. See `plot_pulse`.
    """
    subject = Subject.of(result)
    found = subject.result
    amplitudes = _amplitudes(subject, spectrum) if is_shaper(subject.result) else None
    ax = style.axes(ax)
    places = style.controls_axis(subject, ax.xaxis)
    size = 6 if len(places) <= 30 else 3.5
    style.flag_verdict(subject, ax)
    style.name_system(subject, ax)
    if not is_shaper(subject.result):
        _points(ax, subject, places, size)
        return ax
    if amplitudes is not None:
        power = 2 * np.pi * (amplitudes / amplitudes.max()) ** 2 - np.pi
        ax.fill_between(places, -np.pi, power, color=style.PALE, lw=0, label="laser spectrum")
    as_set = np.angle(np.exp(1j * found.optimum))
    ax.plot(places, as_set, ".", ms=size, color=style.GREY, label="as set")
    phases = _without_delay(subject, np.ones(len(places)) if amplitudes is None else amplitudes)
    ax.plot(places, phases, "o", ms=size, color=style.BLUE, label="delay removed")
    ax.set_yticks(np.pi * np.arange(-1, 1.5, 0.5), ["−π", "−π/2", "0", "π/2", "π"])
    ax.set(ylabel="Optimal phase (rad)", ylim=(-1.05 * np.pi, 1.35 * np.pi))
    style.legend(ax, loc="upper center", ncols=3, columnspacing=1, handletextpad=0.3, frameon=False)
    return ax


def plot_pulse(result: Any, ax: Axes | None = None, *, spectrum: Any = None) -> Axes:
    """The pulse that the optimal phases would make of a transform-limited one.

    It is computed, and is not the pulse at the sample: the laser's own phase and the calibration's
    correction are left out. A simulated bench knows its dispersion, so there both are drawn.
    `spectrum` is ``(nm, intensity)``, as `read_spectrum` gives it, and a flat background is taken
    off it. A simulated run knows its own.
    """
    subject = Subject.of(result).real()
    if not is_shaper(subject.result):
        raise NothingToShow("a pulse needs controls that are phases, with known wavelengths")
    if (amplitudes := _amplitudes(subject, spectrum)) is None:
        raise NothingToShow("a pulse needs the laser's spectrum: give spectrum=(nm, intensity)")
    times, waves = _waves(subject)
    limited = np.abs(waves @ amplitudes) ** 2
    ax, lit = style.axes(ax), limited > 0.02 * limited.max()
    text = f"transform-limited: {_width(times, limited)}"
    ax.fill_between(times, limited / limited.max(), color=style.PALE, label=text)
    pulses = [("with the controls' phase alone", 0, style.BLUE, "-")]
    if subject.setting("_simulation") and (gdd := subject.setting("_dispersion")):
        frequencies = TWO_PI_C / np.asarray(subject.result.wavelengths)
        own = gdd / 2 * (frequencies - frequencies.mean()) ** 2
        pulses.append(("at the simulated sample", own, style.RED, "--"))
    for name, own, colour, dashes in pulses:
        phases = _without_delay(subject, amplitudes, own)
        power = np.abs(waves @ (amplitudes * np.exp(1j * phases))) ** 2
        text = f"{name}: {_width(times, power)}"
        ax.plot(times, power / limited.max(), dashes, color=colour, label=text)
        lit |= power > 0.02 * power.max()
    if len(pulses) == 1:
        ax.plot([], [], " ", label="Not the pulse at the sample: the laser's own phase is left out")
    reach = min(2 * np.abs(times[lit]).max(), times[-1])
    ax.set(xlabel="Time (fs)", ylabel="Intensity / transform-limited peak")
    ax.set(xlim=(-reach, reach), ylim=(0, 1.4), yticks=np.linspace(0, 1, 6))
    style.flag_verdict(subject, ax)
    style.name_system(subject, ax)
    style.legend(ax, loc="upper left", frameon=False)
    return ax


def _points(ax: Axes, subject: Subject, places: Array, size: float) -> None:
    found = subject.result
    errors = np.full(len(places), np.nan) if found.optimum_stderr is None else found.optimum_stderr
    text = "best setting" + " ± error" * bool(np.isfinite(errors).any())
    ax.plot(places, found.optimum, "o", ms=size, color=style.BLUE, label=text)
    style.legend(ax)
    if np.isfinite(errors).any():
        bars = np.where(np.isfinite(errors), errors, 0)
        ax.errorbar(places, found.optimum, bars, fmt="none", color=style.BLUE, lw=0.8)
    name = style.control_label(subject, "Optimum")
    ax.set_ylabel("Optimum (each in its own unit)" if units_differ(found) else name)
    ax.margins(max(0.02, 0.7 / len(places)), 0.15)
    for place, value, error in zip(places, found.optimum, errors, strict=True):
        if len(places) <= _MAX_WRITTEN:
            text = measured(value, error) if len(places) <= _MAX_ERRORS else f"{value:.5g}"
            text = text.replace(" ±", "\n±") + "\nnot fixed" * bool(error == np.inf)
            above: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": "small"}
            ax.annotate(text, (place, value), (0, 6), **above)


def _width(times: Array, power: Array) -> str:
    """Between the outermost points at half the maximum."""
    bright = np.flatnonzero(power >= power.max() / 2)
    if bright[0] == 0 or bright[-1] == len(times) - 1:
        return "fills the window"
    edges = [bright[0] - 1, bright[0]], [bright[-1] + 1, bright[-1]]
    first, last = (np.interp(power.max() / 2, power[pair], times[pair]) for pair in edges)
    return f"{last - first:.{int(last - first < 99.5)}f} fs FWHM"


def _amplitudes(subject: Subject, spectrum: Any) -> Array | None:
    """The field in each control's band."""
    nm = np.asarray(subject.result.wavelengths)
    if spectrum is None:
        recorded = subject.setting("_amplitudes")
        return np.array(recorded, float) if np.shape(recorded) == nm.shape else None
    wavelength, intensity = (np.asarray(column, float) for column in spectrum)
    # A spectrometer's dark level would pass for a broad spectrum. `Laser.measured` does likewise.
    if (dark := np.quantile(intensity, 0.05)) < intensity.max() / 2:
        intensity = intensity - dark
    order = np.argsort(wavelength)
    counts = np.interp(nm, wavelength[order], intensity[order], left=0, right=0).clip(0)
    if not counts.max() > 0:
        raise ValueError(f"the spectrum has no light from {nm.min():.0f} to {nm.max():.0f} nm")
    return np.sqrt(counts * np.abs(np.gradient(nm) * np.gradient(TWO_PI_C / nm)))


def _waves(subject: Subject) -> tuple[Array, Array]:
    """Times in fs across the window that the mask can shape, and each control's wave there."""
    frequencies = TWO_PI_C / np.asarray(subject.result.wavelengths)
    window = np.pi * (len(frequencies) - 1) / np.ptp(frequencies)
    times = np.linspace(-window, window, _SAMPLES)
    return times, np.exp(-1j * np.outer(times, frequencies - frequencies.mean()))


def _without_delay(subject: Subject, amplitudes: Array, added: Any = 0) -> Array:
    """The phases that put the pulse's peak at time zero, with no phase there."""
    turns, waves = np.exp(1j * (subject.result.optimum + added)), _waves(subject)[1]
    field = waves @ (amplitudes * turns)
    peak = np.abs(field).argmax()
    return np.angle(turns * waves[peak] * field[peak].conj())
