"""The live plots of `focal watch`."""

import logging
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from focal_orch._runs import entry_of, signal_name
from focal_orch._runs._night import Outage, dark_spells
from focal_orch.views import _search
from focal_orch.views._files import replacing
from focal_orch.views._modes import plot_spectrum
from focal_orch.views._night import Night, draw_night
from focal_orch.views._style import GREY, literal
from focal_orch.views._subject import NothingToShow, Subject, shared_unit, system_name

logger = logging.getLogger("focal_orch")

_LAYOUT: dict[str, Any] = {"figsize": (10, 6.5), "layout": "constrained"}
_REDRAW = 2.0  # seconds


class Board:
    """A search's four plots or a lock's, in a window or an image file or both."""

    def __init__(self, *, window: bool, image: Path | None) -> None:
        self._image, self._window = image, window
        self._drawn: Any = None
        self._due, self.closed = 0.0, False
        self._figure = _open_window() if window else Figure(**_LAYOUT)
        if image and image.suffix[1:].lower() not in self._figure.canvas.get_supported_filetypes():
            raise ValueError(f"{image} needs the ending of an image, such as .png or .svg")
        self._figure.canvas.mpl_connect("close_event", lambda _: setattr(self, "closed", True))
        self._figure.suptitle("Waiting for a run")

    def show(self, seen: Any, now: bool) -> None:
        state = seen.status and (seen.status.uid, seen.status.shots, seen.status.state)
        if state != self._drawn and (now or time.monotonic() > self._due):
            self._drawn, began = state, time.monotonic()
            self._draw(seen)
            # Most of the time must be left for reading the stream.
            self._due = time.monotonic() + max(_REDRAW, 3 * (time.monotonic() - began))
        self._figure.canvas.flush_events()

    def linger(self) -> None:
        if self._window and not self.closed:
            from matplotlib import pyplot

            pyplot.show()

    def _draw(self, seen: Any) -> None:
        figure, entry = self._figure, entry_of(seen.status.start)
        settings = entry["settings"]
        figure.clear()
        system = system_name(signal_name(entry), settings.get("names"), len(settings["x0"]))
        words = "   ".join([seen.status.state, *seen.status.figures()])
        figure.suptitle(f"Run {seen.status.uid[:8]}: {literal(system)}\n{literal(words)}")
        if "lock" not in entry:
            _draw_search(seen, settings, figure)
        elif track := seen.columns():
            times, resumed = track["time"], np.flatnonzero(track["run"][1:] != track["run"][:-1])
            outages = [Outage(times[row], times[row + 1], "stopped") for row in resumed]
            outages += dark_spells(times, track["state"], seen.status.time)
            draw_night(Night(entry["lock"], track, outages), figure)
        if self._window:
            figure.canvas.draw()
        if self._image:
            try:
                with replacing(self._image) as partial:
                    figure.savefig(partial)
            except PermissionError as error:  # On Windows, while a viewer holds it.
                logger.warning("%s was not updated: %s", self._image, error.strerror)


def _draw_search(seen: Any, settings: dict[str, Any], figure: Figure) -> None:
    search = Subject(seen.generations)
    search.final = seen.result
    search.at_best = np.array(list(seen.best)), np.array(list(seen.best.values()))
    search.system, search.control_unit = "", shared_unit(settings.get("units"), settings["period"])
    last = _search.plot_spectrum_evolution  # With no survey, the answer rests on the climb.

    def eigenvalues(_: Subject, ax: Axes) -> None:
        if not seen.result:
            raise NothingToShow("the eigenvalues come at the end of the run")
        plot_spectrum(Subject(seen.result).leading(), ax)

    plots: list[Any] = [_search.plot_yield, _search.plot_uncertainty, _search.plot_steps]
    plots.append(last if settings["survey"] == 0 and not seen.result else eigenvalues)
    for ax, plot in zip(figure.subplots(2, 2).flat, plots, strict=True):
        try:
            plot(search, ax)
        except NothingToShow as reason:
            ax.set_axis_off()
            ax.text(0.5, 0.5, str(reason).capitalize(), ha="center", color=GREY)


def _open_window() -> Figure:
    from matplotlib import pyplot

    figure = pyplot.figure("focal watch", **_LAYOUT)
    if figure.canvas.required_interactive_framework is None:
        pyplot.close(figure)
        raise RuntimeError(
            "Matplotlib cannot open a window here. Use -o FILE.png in place of --plot, or, if "
            "there is a screen, pip install PySide6."
        )
    pyplot.show(block=False)
    return figure
