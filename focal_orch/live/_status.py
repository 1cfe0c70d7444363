"""Where a run stands, worked out from its documents."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any

from event_model import unpack_event_page

from focal_orch._runs import entry_of

PROBES = ("probe", "scale")  # Stages that try wild widths, so that their yield says nothing.
_RATE_WINDOW = 300  # samples of the shot count, at least a second apart


class Status:
    """One FOCAL run so far. Times are the documents' own, so a replay gives the same figures."""

    def __init__(self, start: Mapping[str, Any]) -> None:
        entry = entry_of(start)
        self.start, self.uid = start, str(start["uid"])
        self.stop: Mapping[str, Any] | None = None
        self.budget, self.shots = int(entry["settings"]["evaluations"]), int(entry["earlier"])
        self.stage = "start"
        self.signal = self.error = math.nan
        self.time = float(start["time"])
        self._may_end_early = entry["settings"]["tolerance"] is not None
        self._prefix = entry["prefix"]
        self._faulty_rows: set[int] = set()
        self._discarded_rows: set[int] = set()
        self._streams: dict[str, str] = {}
        self._marks: deque[tuple[float, int]] = deque(maxlen=_RATE_WINDOW)

    def update(self, name: str, doc: Mapping[str, Any]) -> str | None:
        """Take in any document. For an event of this run, returns its stream's name."""
        if name == "descriptor" and doc["run_start"] == self.uid:
            self._streams[doc["uid"]] = doc.get("name", "")
        elif name == "stop" and doc["run_start"] == self.uid:
            self.stop, self.time = doc, float(doc["time"])
        elif name == "event_page":
            for event in unpack_event_page(doc):  # type: ignore[arg-type]
                self.update("event", event)
        elif name == "event" and (stream := self._streams.get(doc["descriptor"])):
            self._event(stream, doc["data"], float(doc["time"]), int(doc["seq_num"]))
            return stream
        return None

    @property
    def bad(self) -> int:
        """Bad readings. A discarded row, such as a camera's spare frame, is none."""
        return len(self._faulty_rows - self._discarded_rows)

    @property
    def seconds_left(self) -> float:
        if not self._marks or self.shots <= self._marks[0][1]:
            return math.nan
        then, shots = self._marks[0]
        return (self.budget - self.shots) * (self.time - then) / (self.shots - shots)

    @property
    def state(self) -> str:
        """The stage, or how the run ended."""
        if self.stop is None:
            return printable(self.stage)
        return {"success": "done", "abort": "aborted"}.get(self.stop["exit_status"], "failed")

    def figures(self) -> list[str]:
        """Shots, time, yield and uncertainty in a few words each, as far as they are known."""
        words = [f"{self.shots:,}/{self.budget:,} shots"]
        if self.stop is not None:
            words.append(f"took {clock(self.time - self.start['time'])}")
        elif math.isfinite(left := self.seconds_left):
            words.append("up to " * self._may_end_early + f"{clock(left)} left")
        if math.isfinite(self.signal):
            words.append(f"yield {self.signal:#.3g}".rstrip("."))
        if math.isfinite(self.error):
            words.append(
                f"Hessian ±{self.error:.1%}" if self.error < 1 else "Hessian ±100% or more"
            )
        return words + [f"{self.bad:,} bad"] * bool(self.bad)

    def _event(self, stream: str, data: Mapping[str, Any], time: float, row: int) -> None:
        self.time = time
        if stream == "discarded":
            self._discarded_rows.add(int(data["row"]))
        elif stream == "primary" and row not in self._discarded_rows:
            self.shots = int(data[self._prefix + "evaluation"])
            if data[self._prefix + "fault"]:
                self._faulty_rows.add(row)
            if (stage := str(data[self._prefix + "stage"])) not in ("reference", "check"):
                self.stage = stage
            if not self._marks or time >= self._marks[-1][0] + 1:
                self._marks.append((time, self.shots))
        elif stream == "generations" and data["stage"] not in PROBES:
            self.signal, self.error = float(data["yield_mean"]), float(data["error"])
        elif stream == "result":
            self.signal, self.error = float(data["signal"]), float(data["error"])


def clock(seconds: float) -> str:
    minutes, seconds = divmod(max(0, round(seconds)), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


def printable(value: Any) -> str:
    """As text that cannot steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in str(value))
