"""A photodiode made from a function that reads the hardware."""

from collections.abc import Callable
from math import inf, nan
from typing import Any

from ophyd import Component, Signal
from ophyd.status import Status

from focal_orch._keywords import real_number, whole_number
from focal_orch._worker import Worker
from focal_orch.devices._fields import OneField
from focal_orch.devices._status import submit

MAX_SHOTS = 100_000


class Detector(OneField):
    """A scalar that is the mean of some shots."""

    shots = Component(Signal, value=1, kind="config")

    def __init__(self, shots: int, timeout: float | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.shots.put(whole_number("shots", shots, 1, MAX_SHOTS))
        self._timeout = real_number("timeout", timeout, 0, inf)
        self._value = nan
        self._worker = Worker(self.name)

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [self.name]}

    def trigger(self) -> Status:
        """Take `shots` shots. The status finishes when their mean can be read."""
        return self._acquire(whole_number("shots", self.shots.get(), 1, MAX_SHOTS))

    def _acquire(self, shots: int) -> Status:
        def acquire() -> None:
            self._value = nan  # After a failure, the last mask's reading must not be left.
            self._value = sum(float(self._shoot()) for _ in range(shots)) / shots

        return submit(self._worker, acquire, self._timeout and self._timeout * shots)

    def _shoot(self) -> float:
        raise NotImplementedError


class Photodiode(Detector):
    """An ophyd detector that reads as the mean of `shots` calls of `read()` per trigger.

    `read` runs on a thread of its own, and may block for up to `timeout` seconds a call.
    """

    def __init__(
        self,
        read: Callable[[], float],
        *,
        shots: int = 1,
        timeout: float = 10.0,
        name: str = "photodiode",
    ) -> None:
        if not callable(read):
            raise TypeError(f"read must be a function that returns a number, not {read!r}")
        super().__init__(shots, timeout, name=name)
        self._read_shot = read

    def _shoot(self) -> float:
        return self._read_shot()
