"""Plots of the optimum: the controls, and for a pulse shaper the pulse."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from focal_orch._space import Array
from focal_orch.hessian import HessianResult
from focal_orch.hessian._controls import units_differ
from focal_orch.hessian._dispersion import is_shaper
from focal_orch.hessian._display import measured
from focal_orch.physics._laser import TWO_PI_C
from focal_orch.views import _style as style
from focal_orch.views._subject import NothingToShow, Subject

_SAMPLES = 4001
_CUBIC = 0.5  # radians RMS, by which phases may miss a cubic that is drawn through them


def plot_optimum(result: Any, ax: Axes | None = None, *, spectrum: Any = None) -> Axes:
    """The best setting of each control.

    Spectral phases are drawn unwrapped, with their GDD and TOD, over the laser's `spectrum` if that
    is known. Their constant and linear parts only delay the pulse, and are left out.
    """
    subject, ax = Subject.of(result), style.axes(ax)
    places = style.controls_axis(subject, ax.xaxis)
    look: dict[str, Any] = {"fmt": "o", "ms": 5 if len(places) <= 30 else 3, "color": style.BLUE}
    if is_shaper(found := subject.result):
        ax.errorbar(places, _unwrapped(ax, subject, places, spectrum), label="best phase", **look)
        ax.set_ylabel("Phase, less its delay (rad)")
        return style.finish(ax, subject.system, "" if subject.rough else subject.doubt)
    errors = np.zeros(len(places)) if found.optimum_stderr is None else found.optimum_stderr
    bars, loose = np.where(np.isfinite(errors), errors, 0), np.isinf(errors)
    text = "best setting ± error" if bars.any() else "best setting"
    ax.errorbar(places, found.optimum, bars, label=text, **look)
    if loose.any():
        text = "not fixed by the signal"
        ax.errorbar(places[loose], found.optimum[loose], mfc="white", label=text, **look)
    name = style.control_label(subject, "Optimum")
    ax.set_ylabel("Optimum (each in its own unit)" if units_differ(found) else name)
    return style.finish(ax, subject.system, "" if subject.rough else subject.doubt)


def plot_pulse(
    result: Any, ax: Axes | None = None, *, spectrum: Any = None, compressed: bool | None = None
) -> Axes:
    """The pulse at the best setting, and at the start. It is computed, and rests on an assumption.

    A run measures only differences of phase. With `compressed`, the best setting is taken to cancel
    the laser's own phase, as it does if it maximises SHG. That is the default for a maximum. For a
    shaped pulse give False: the laser is then taken to be transform-limited.

    `spectrum` is ``(nm, intensity)``, as `read_spectrum` gives it, and a flat background is taken
    off it. A simulated run knows its own.
    """
    subject = Subject.of(result).real()
    if not is_shaper(found := subject.result):
        raise NothingToShow("a pulse needs controls that are phases, with known wavelengths")
    if (amplitudes := _amplitudes(subject, spectrum)) is None:
        raise NothingToShow("a pulse needs the laser's spectrum: give spectrum=(nm, intensity)")
    if compressed is None:
        compressed = found.maximize and subject.simulation != "rubidium"
    ax, (times, waves) = style.axes(ax), _waves(found)
    x0 = subject.settings.real.x0 if subject.settings else ()
    start = ("at the start", x0) if len(x0) == len(amplitudes) else ("with no mask", 0)
    laser, reach = -found.optimum * compressed, 0
    for (name, mask), colour in (start, style.GREY), (("at best", found.optimum), style.BLUE):
        phases = _without_delay(found, amplitudes, laser + mask)
        power = np.abs(waves @ (amplitudes * np.exp(1j * phases)) / amplitudes.sum()) ** 2
        ax.plot(times, power, color=colour, label=f"{name}: {_width(times, power)}")
        reach = max(reach, 1.5 * np.abs(times[power > 0.02 * power.max()]).max())
    flat = "the best pulse" if compressed else "the laser"
    ax.plot([], [], " ", label=f"computed, taking {flat} as transform-limited")
    ax.set(xlabel="Time (fs)", ylabel="Relative intensity", ylim=(0, 1.05))
    ax.set_xlim(max(-reach, times[0]), min(reach, times[-1]))
    return style.finish(ax, subject.system, "" if subject.rough else subject.doubt)


def _unwrapped(ax: Axes, subject: Subject, places: Array, spectrum: Any) -> Array:
    """The phases, each on the turn nearest their cubic. Draws that, and the spectrum."""
    found, amplitudes = subject.result, _amplitudes(subject, spectrum)
    if amplitudes is None:
        amplitudes = np.ones(len(places))
    else:
        behind: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "color": style.PALE}
        power = 0.95 * (amplitudes / amplitudes.max()) ** 2
        ax.fill_between(places, power, lw=0, label="laser spectrum", **behind)
    exact = bool(subject.settings and subject.settings.basis)  # also where there is no light
    weights = np.diag(amplitudes ** (0 if exact else 2))  # in place of a Hessian, if it has none
    weighed = replace(found, method="fit", matrix=weights, stderr=0 * weights)
    fit = found.dispersion() or weighed.dispersion()
    order = np.argsort(places)
    if fit and fit.residual < _CUBIC:
        detuning = TWO_PI_C / np.asarray(found.wavelengths) - TWO_PI_C / fit.wavelength
        cubic = fit.gdd * detuning**2 / 2 + fit.tod * detuning**3 / 6
        # One that bends by half a turn between neighbours can pass through any few phases.
        if np.abs(np.diff(cubic[order], 2)).max() < np.pi:
            errors = [0, 0] if exact else [fit.gdd_stderr, fit.tod_stderr]
            gdd, tod = map(measured, [fit.gdd, fit.tod], errors)
            text = f"GDD {gdd} fs², TOD {tod} fs³".replace("-", "−")
            ax.plot(places[order], cubic[order], color=style.RED, lw=1.2, zorder=3, label=text)
            return cubic + _without_delay(found, amplitudes, found.optimum - cubic)
    return np.unwrap(_without_delay(found, amplitudes, found.optimum)[order])[np.argsort(order)]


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


def _waves(result: HessianResult) -> tuple[Array, Array]:
    """Times in fs across the window that the mask can shape, and each control's wave there."""
    frequencies = TWO_PI_C / np.asarray(result.wavelengths)
    window = np.pi * (len(frequencies) - 1) / np.ptp(frequencies)
    times = np.linspace(-window, window, _SAMPLES)
    return times, np.exp(-1j * np.outer(times, frequencies - frequencies.mean()))


def _without_delay(result: HessianResult, amplitudes: Array, phases: Array) -> Array:
    """The phases that put the pulse's peak at time zero, with no phase there."""
    turns, waves = np.exp(1j * phases), _waves(result)[1]
    field = waves @ (amplitudes * turns)
    peak = np.abs(field).argmax()
    return np.angle(turns * waves[peak] * field[peak].conj())
