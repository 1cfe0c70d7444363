"""Plots of the optimum: the controls, and for a pulse shaper the pulse."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from focal_orch._space import Array
from focal_orch.physics._laser import TWO_PI_C
from focal_orch.views import _style as style
from focal_orch.views._subject import NothingToShow, Subject, unit_from

_SAMPLES = 4001


def plot_optimum(result: Any, ax: Axes | None = None, *, spectrum: Any = None) -> Axes:
    """The best setting of each control.

    Spectral phases are also drawn without their constant and linear parts, which only delay the
    pulse, over the laser's `spectrum` if that is known. See `plot_pulse`.
    """
    subject = Subject.of(result)
    found = subject.result
    amplitudes = _amplitudes(subject, spectrum) if _is_shaper(subject) else None
    ax = style.axes(ax)
    places = style.controls_axis(subject, ax.xaxis)
    size = 6 if len(places) <= 30 else 3.5
    if not _is_shaper(subject):
        ax.plot(places, found.optimum, "o", ms=size, color=style.BLUE)
        ax.set_ylabel(style.control_label(subject, "Optimum"))
        ax.margins(max(0.02, 0.7 / len(places)), 0.12)
        for place, value in zip(places, found.optimum, strict=True) if len(places) <= 8 else ():
            above: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": "small"}
            ax.annotate(f"{value:.5g}", (place, value), (0, 6), **above)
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

    It is computed, not measured: whatever phase the laser had before the mask is left out.
    `spectrum` is ``(nm, intensity)``, as `read_spectrum` gives it, and a flat background is taken
    off it. A simulated run knows its own.
    """
    subject = Subject.of(result)
    if not _is_shaper(subject):
        raise NothingToShow("a pulse needs controls that are phases, with known wavelengths")
    if (amplitudes := _amplitudes(subject, spectrum)) is None:
        raise NothingToShow("a pulse needs the laser's spectrum: give spectrum=(nm, intensity)")
    times, waves = _waves(subject)
    shaped = np.abs(waves @ (amplitudes * np.exp(1j * _without_delay(subject, amplitudes)))) ** 2
    limited = np.abs(waves @ amplitudes) ** 2
    ax = style.axes(ax)
    ax.fill_between(times, limited / limited.max(), color=style.PALE, label="transform-limited")
    ax.plot(times, shaped / limited.max(), color=style.BLUE, label="with the optimal phase")
    lit = (shaped > 0.02 * shaped.max()) | (limited > 0.02 * limited.max())
    reach = min(2 * np.abs(times[lit]).max(), times[-1])
    ax.set(xlabel="Time (fs)", ylabel="Intensity / transform-limited peak")
    ax.set(xlim=(-reach, reach), ylim=(0, 1.25))
    style.legend(ax, loc="upper center", ncols=2, columnspacing=1, frameon=False)
    return ax


def _is_shaper(subject: Subject) -> bool:
    nm = subject.result.wavelengths
    return nm is not None and np.ptp(nm) > 0 and unit_from(subject.result.period) == "rad"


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


def _without_delay(subject: Subject, amplitudes: Array) -> Array:
    """The phases that put the pulse's peak at time zero, with no phase there."""
    turns, waves = np.exp(1j * subject.result.optimum), _waves(subject)[1]
    field = waves @ (amplitudes * turns)
    peak = np.abs(field).argmax()
    return np.angle(turns * waves[peak] * field[peak].conj())
