"""A photodiode made from a function that reads the hardware."""

from collections.abc import Callable
from math import nan

from ophyd import Component, Signal
from ophyd.status import Status

from focal_orch._keywords import whole_number
from focal_orch.devices._device import OneField

MAX_SHOTS = 100_000


class Photodiode(OneField):
    """An ophyd detector that reads as the mean of `shots` calls of `read()` per trigger.

    `read` runs on a thread of its own, and may block for up to `timeout` seconds a call.
    """

    shots = Component(Signal, value=1, kind="config")

    def __init__(
        self,
        read: Callable[[], float],
        *,
        shots: int = 1,
        timeout: float | None = 10.0,
        name: str = "photodiode",
    ) -> None:
        if not callable(read):
            raise TypeError(f"read must be a function that returns a number, not {read!r}")
        super().__init__(nan, timeout, name)
        self.shots.put(whole_number("shots", shots, 1, MAX_SHOTS))
        self._read_shot = read

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [self.name]}

    def trigger(self) -> Status:
        """Take `shots` shots. The status finishes when their mean can be read."""
        shots = whole_number("shots", self.shots.get(), 1, MAX_SHOTS)

        def acquire() -> None:
            self._value = nan  # After a failure, the last mask's reading must not be left.
            self._value = sum(float(self._read_shot()) for _ in range(shots)) / shots

        return self._submit(acquire, self._timeout and self._timeout * shots)
