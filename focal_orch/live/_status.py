"""Where a run stands, worked out from its documents."""

import math
import statistics
from collections import deque
from collections.abc import Mapping
from typing import Any

from event_model import unpack_event_page

from focal_orch._runs import entry_of
from focal_orch._runs._schema import SPARE_FRAME
from focal_orch._shots import CENTRE, SURVEY_STAGES
from focal_orch.hessian._display import printable

PROBES = ("glance", "probe", "scale")  # They try wild widths, so their yield says nothing.
_MARKS = 600  # a second or more apart, that set the pace
_REPEATS = 3, 7  # the fewest and the most readings at the best setting whose median is shown
_AT_LEAST = {"climb": "yield_mean", "polish": "yield_mean", "home": "yield_best"}
_DOINGS = {
    "probe": "Trying small and large steps, to find the width of the peak.",
    "scale": "Trying each control alone, to find how far it can move.",
    "climb": "Climbing toward the best setting.",
    "sweep": "Tuning all the phases at once, toward the best setting.",
    "glance": "Trying a few wide steps, to see whether the peak is a narrow one.",
    "focus": "Stepping all the phases at once, and bringing their light into phase.",
    "home": "Homing in on the peak. Each shot goes where the last ones left most doubt.",
    "repeat": "Repeating some earlier shots, to see whether the peak has moved.",
    "target": "Checking that the signal has reached the target.",
    "final": "Checking the last setting against the start.",
    "polish": "Closing in on the best setting.",
    "survey": "Measuring the curvature. The shots step off the top on purpose.",
    "warm": "Trying the earlier run's optimum, and stepping along its modes.",
    "held": "Keeping to the optimum. The shots step a little to either side of it.",
    "dark": "The source is dark. The controls hold still until it is back.",
}


class Status:
    """One FOCAL run so far. Times are the documents' own, so a replay gives the same figures."""

    def __init__(self, start: Mapping[str, Any]) -> None:
        entry = entry_of(start)
        self.start, self.uid = start, str(start["uid"])
        self.stop: Mapping[str, Any] | None = None
        self.budget, self.shots = int(entry["settings"]["evaluations"]), int(entry["earlier"])
        self.stage = "start"
        self.signal = self.error = math.nan  # the signal is that at the best setting so far
        self.time = float(start["time"])
        self._may_end_early = any(
            entry["settings"].get(k) is not None for k in ("tolerance", "target")
        )
        self._prefix, self._in_bursts = entry["prefix"], bool(entry["settings"].get("burst"))
        self._faulty_rows: set[int] = set()
        self._discarded_rows: set[int] = set()
        self._streams: dict[str, str] = {}
        self._better = max if entry["settings"]["maximize"] else min
        self._marks: deque[tuple[float, int]] = deque(maxlen=_MARKS)  # of the time and the shots
        self._round_end = 0  # the shot after which the survey will fit
        self._has_result = False
        self._repeats: deque[float] = deque(maxlen=_REPEATS[1])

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
    def share(self) -> float | None:
        """How much of the run is done; None if it has no end."""
        return min(1, self.shots / self.budget)

    def seconds_left(self) -> float:
        """At the pace so far, which the fits between rounds have slowed."""
        then, shots = self._marks[0] if self._marks else (math.nan, self.shots)
        return (self.budget - self.shots) * (self.time - then) / (self.shots - shots or math.nan)

    @property
    def fitting(self) -> bool:
        last = self.budget if self._in_bursts else math.inf  # Their last fit follows all shots.
        due = {"survey": self._round_end, "final": last}.get(self.stage, math.inf)
        return self.stop is None and not self._has_result and self.shots >= due

    @property
    def doing(self) -> str:
        """What the stage is for, in a sentence."""
        return _DOINGS.get(self.stage, "")

    @property
    def state(self) -> str:
        """The stage, "fitting", "saving", or how the run ended."""
        if self.stop is None and self._has_result:
            return "saving"
        if self.stop is None:
            return "fitting" if self.fitting else printable(self.stage)
        return {"success": "done", "abort": "aborted"}.get(self.stop["exit_status"], "failed")

    def figures(self, waited: float = 0) -> list[str]:
        """Shots, time, signal and uncertainty in a few words each, as far as they are known.

        A fit sends no documents, so its clock goes by the seconds `waited` since the last.
        """
        waited *= self.fitting
        words = [f"{self.shots:,}/{self.budget:,} shots"]
        if self.stop is not None:
            words.append(f"took {clock(self.time - self.start['time'])}")
        elif (left := self.seconds_left()) >= max(0.5, waited):
            words.append("up to " * self._may_end_early + f"{clock(left)} left")
        elif self.fitting or self._has_result:
            words.append(f"{clock(waited)} so far")
        if math.isfinite(self.signal):
            words.append(f"signal {self.signal:#.3g}".rstrip("."))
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
            self._shot(*(data.get(self._prefix + name) for name in ("stage", "role", "objective")))
            if not self._marks or time >= self._marks[-1][0] + 1:
                self._marks.append((time, self.shots))
        elif stream == "checkpoints":
            self._round_end = min(int(data.get("survey_round_end", 0)) or self.budget, self.budget)
        elif stream == "generations" and data["stage"] not in PROBES:
            self.error = float(data["error"])
            # These stages never read their centre, and do at least as well there as about it.
            if field := _AT_LEAST.get(data["stage"]):
                known = filter(math.isfinite, (self.signal, float(data[field])))
                self.signal = self._better(known, default=math.nan)
        elif stream == "result":
            self.signal, self.error = float(data["signal"]), float(data["error"])
            self._has_result = True

    def _shot(self, label: Any, role: Any, value: float | None) -> None:
        stage = "survey" if label in SURVEY_STAGES else str(label)
        if stage != self.stage:
            self.stage = stage
            self._repeats.clear()
        centred = role == CENTRE or label == "reference"  # Older releases send no role.
        if centred and value is not None and math.isfinite(value):
            self._repeats.append(value)
            if len(self._repeats) >= _REPEATS[0]:
                self.signal = statistics.median(self._repeats)


class LockStatus(Status):
    """A lock so far. It may never end, so nothing here grows."""

    def __init__(self, start: Mapping[str, Any]) -> None:
        super().__init__(start)
        self.lock = entry_of(start)["lock"]
        self.budget, self.loss, self._bad = self.lock["evaluations"] or 0, math.nan, 0

    @property
    def elapsed(self) -> float:
        return float(self.lock["elapsed"] + self.time - self.start["time"])

    @property
    def share(self) -> float | None:
        ends = (self.shots, self.budget), (self.elapsed, self.lock["duration"])
        return max((min(1, done / end) for done, end in ends if end), default=None)

    @property
    def state(self) -> str:
        if self.stage in ("lost", "misfit"):
            return self.stage
        return "stopped" if (self.stop or {}).get("exit_status") == "abort" else super().state

    def figures(self, waited: float = 0) -> list[str]:
        words = [f"{self.shots:,}" + f"/{self.budget:,}" * bool(self.budget) + " shot"]
        words[0] += "s" * ((self.budget or self.shots) != 1)
        duration = self.lock["duration"]
        words.append(clock(self.elapsed) + (f" of {clock(duration)}" if duration else ""))
        words += [f"signal {self.signal:#.3g}".rstrip(".")] * math.isfinite(self.signal)
        words += [f"loss {self.loss:.2%}"] * (math.isfinite(self.loss) and self.stage == "held")
        return words + [f"{self._bad:,} bad"] * bool(self._bad)

    def _event(self, stream: str, data: Mapping[str, Any], time: float, row: int) -> None:
        self.time = time
        if stream == "primary":
            self.shots, fault = int(data[self._prefix + "evaluation"]), data[self._prefix + "fault"]
            self._bad += bool(fault) and not fault.endswith(SPARE_FRAME)
            self.stage = "held" if self.stage == "start" else self.stage
        elif stream == "track":
            self.stage = str(data["state"])
            self.signal, self.loss = float(data["signal"]), float(data["loss"])


def status_of(start: Mapping[str, Any]) -> Status:
    return (LockStatus if "lock" in entry_of(start) else Status)(start)


def clock(seconds: float) -> str:
    minutes, seconds = divmod(max(0, round(seconds)), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"
