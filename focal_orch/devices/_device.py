"""What our ophyd devices share: one field, fixed settings, and a thread for work that blocks."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any

import numpy as np
from ophyd import Device
from ophyd.status import Status
from ophyd.utils import StatusTimeoutError, WaitTimeoutError

from focal_orch._keywords import real_number
from focal_orch._worker import Worker


class _Finished(Status):
    def add_callback(self, callback: Callable[[Status], None]) -> None:
        callback(self)  # ophyd would first inspect its signature, which outlasts a simulated shot


FINISHED = _Finished()
FINISHED.set_finished()


def readings(values: Mapping[str, Any]) -> dict[str, Any]:
    # As lists: the RunEngine's validation takes the repr of each event, which is slow for arrays.
    now = time.time()
    return {
        key: {"value": np.asarray(value).tolist(), "timestamp": now}
        for key, value in values.items()
    }


def data_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _data_key(key, np.asarray(value)) for key, value in values.items()}


def _data_key(key: str, value: np.ndarray) -> dict[str, Any]:
    scalar = {"f": "number", "i": "integer", "u": "integer", "b": "boolean", "U": "string"}
    return {
        "source": f"focal_orch:{key}",
        "dtype": "array" if value.ndim else scalar[value.dtype.kind],
        "dtype_numpy": value.dtype.str,
        "shape": list(value.shape),
    }


def prefixed(name: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that have a value, under the keys that a device of this name gives them."""
    return {f"{name}_{key}": value for key, value in settings.items() if value is not None}


class OneField(Device):
    """Reads as one field, named as the device, and records its fixed settings."""

    def __init__(self, value: Any, timeout: float | None, name: str) -> None:
        super().__init__(name=name)
        self._value, self._timeout = value, real_number("timeout", timeout, 0, np.inf)
        self._worker = Worker(name)

    def _settings(self) -> dict[str, Any]:
        return {}

    def read(self) -> dict[str, Any]:
        return readings({self.name: self._value})

    def describe(self) -> dict[str, Any]:
        return data_keys({self.name: self._value})

    def read_configuration(self) -> dict[str, Any]:
        fixed = readings(prefixed(self.name, self._settings()))
        return {**super().read_configuration(), **fixed}

    def describe_configuration(self) -> dict[str, Any]:
        fixed = data_keys(prefixed(self.name, self._settings()))
        return {**super().describe_configuration(), **fixed}

    def _submit(self, work: Callable[[], None], timeout: float | None) -> Status:
        status = Status(obj=self.name, timeout=timeout)

        def unless_too_late() -> None:
            if not status.done:  # What timed out in the queue must not move anything now.
                work()

        def report(outcome: Future[None]) -> None:
            if status.done:
                return
            error = outcome.exception()
            if isinstance(error, StatusTimeoutError | WaitTimeoutError):  # ophyd refuses its own.
                error = TimeoutError(str(error))
            if error is None:
                status.set_finished()
            else:
                status.set_exception(error)

        self._worker.submit(unless_too_late).add_done_callback(report)
        return status
