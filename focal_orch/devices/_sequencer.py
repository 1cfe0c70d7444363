"""Hardware that plays a table of settings, made from a function."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ophyd.status import Status

from focal_orch._keywords import MAX_BURST, MAX_CONTROLS, real_number, whole_number
from focal_orch.devices._device import FINISHED, data_keys
from focal_orch.devices._slm import Controls


class Player(Controls):
    """Controls that load a table with `prepare`, and play it from `kickoff` to `complete`."""

    def __init__(self, n: int, capacity: int, timeout: float | None, name: str) -> None:
        super().__init__(np.full(whole_number("n", n, 1, MAX_CONTROLS), np.nan), 0.0, timeout, name)
        self.capacity = whole_number("capacity", capacity, 1, MAX_BURST)
        self._table: np.ndarray | None = None
        self._playing: Status = FINISHED
        self._turn = 0  # A table that still waits when this changes is never played.

    def prepare(self, value: ArrayLike) -> Status:
        """Take a table, with a row of `n` controls for each shot."""
        table, n = np.array(value, dtype=float), len(self._value)
        if table.ndim != 2 or table.shape[1] != n or not 0 < len(table) <= self.capacity:
            raise ValueError(
                f"{self.name} takes a table of 1 to {self.capacity:,} rows of {n} controls, not "
                f"an array of shape {table.shape}"
            )
        if not np.isfinite(table).all():
            raise ValueError(f"{self.name} takes finite controls, not NaN or infinity")
        self._table, self._turn = table, self._turn + 1
        return self._load(table)

    def kickoff(self) -> Status:
        """Begin to play it."""
        if (table := self._table) is None:
            raise RuntimeError(f"{self.name} has no table; prepare it first")

        def play(turn: int) -> None:
            if turn == self._turn:
                self._value = self._value * np.nan  # It may break off at any row.
                self._play(table.copy())
                self._value = table[-1]

        self._playing = self._submit(partial(play, self._turn), self._timeout)
        return FINISHED

    def complete(self) -> Status:
        """The status finishes after the last row."""
        return self._playing

    def stop(self, *, success: bool = False) -> None:
        """Drop a table that has not begun. One that has goes on to its end."""
        self._turn += 1

    def _load(self, table: np.ndarray) -> Status:
        return FINISHED

    def _play(self, table: np.ndarray) -> None:
        raise NotImplementedError


class Sequencer(Player):
    """An ophyd device that is both the controls and the detector: ``focal([shaper], shaper, ...)``.

    `fire(table)` gets an array of up to `capacity` rows of `n` controls. It plays them in order,
    and returns a reading for each, with NaN for a shot that it missed. It runs on a thread of its
    own, and may block for up to `timeout` seconds. `period` is one turn of a control, if any.

    The readings are stored as the field ``<name>_signal``. To show one setting, as at the end of a
    run, it fires a table of one row. It reads as the last row, or as NaN if it does not know that.
    """

    def __init__(
        self,
        fire: Callable[[np.ndarray], ArrayLike],
        *,
        n: int = 80,
        capacity: int = 1000,
        period: float | None = None,
        timeout: float | None = None,
        name: str = "shaper",
    ) -> None:
        if not callable(fire):
            raise TypeError(f"fire must be a function of a table, not {fire!r:.60}")
        super().__init__(n, capacity, timeout, name)
        self.period, self._fire = real_number("period", period, 0, np.inf), fire
        self._fired: tuple[Any, int, float, float] | None = None  # the reply, rows, and times

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [f"{self.name}_signal"]}

    def describe_collect(self) -> dict[str, Any]:
        return data_keys({f"{self.name}_signal": np.nan})

    def collect_pages(self) -> Iterator[dict[str, Any]]:
        """The last table's readings, once. Their times are spread over the call of `fire`."""
        if self._fired is None:
            return
        (reply, rows, began, ended), self._fired = self._fired, None
        try:
            readings = np.array(reply, dtype=float)
        except (TypeError, ValueError):
            readings = None
        if reply is None or readings is None or readings.shape not in ((rows,), (rows, 1)):
            flat = readings is not None and readings.ndim == 1
            given = f"{len(reply):,} readings" if flat else f"{reply!r:.60}"
            raise ValueError(
                f"{self.name}: fire returned {given} for a table of {rows:,} rows. It must return "
                "one number for each, with NaN for a missed shot."
            )
        times = np.linspace(began, ended, rows + 1)[1:].tolist()
        field = f"{self.name}_signal"
        yield {"data": {field: readings.ravel().tolist()}, "timestamps": {field: times}}

    def _play(self, table: np.ndarray) -> None:
        self._fired, rows, began = None, len(table), time.time()
        self._fired = self._fire(table), rows, began, time.time()

    def _show(self, controls: np.ndarray) -> None:
        self._fire(controls[None].copy())

    def _settings(self) -> dict[str, Any]:
        return {"n": len(self._value), "period": self.period}
