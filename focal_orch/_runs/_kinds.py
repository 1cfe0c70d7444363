"""Which of our plans made a run, and reading those that are neither a search nor a lock."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from focal_orch._runs._history import _discarded, _taken_again
from focal_orch._runs._schema import entry_of
from focal_orch._runs._sources import Source, sources
from focal_orch._runs._stored import StoredRun, the_search
from focal_orch._space import Array

SCRIPTS = ("reoptimise", "scan_modes", "characterise")


def kind_of(start: Mapping[str, Any]) -> str:
    """One of "search", "lock" and `SCRIPTS`; empty for anyone else's plan."""
    if entry := entry_of(start):
        return "lock" if "lock" in entry else "search"
    ours = start.get("plan_name") in SCRIPTS and "objective" in start.get("plan_args", ())
    return start["plan_name"] if ours else ""


def any_run(run: Any) -> StoredRun:
    """A catalog's run of any of our plans."""
    source = the_search(sources(run))
    return (ScriptRun if kind_of(source.start) in SCRIPTS else StoredRun)(source)


class ScriptRun(StoredRun):
    """It stored no entry, so one is made up from the plan's arguments. It has no `settings`."""

    def __init__(self, source: Source) -> None:
        self.source, self.start, self.stop = source, source.start, source.stop
        self.uid = self.start["uid"]
        own = (name for name, key in source.keys.items() if key.get("source") == "focal_orch")
        counter = next((name for name in own if name.endswith("evaluation")), "")
        self.entry = {
            "controls": self.start["motors"],
            "detectors": self.start["detectors"],
            "objective": self.start["plan_args"]["objective"],
            "prefix": counter.removesuffix("evaluation"),
        }

    def shots(self, *fields: str) -> dict[str, Array]:
        """The plan's own fields in the shots that its findings rest on; none if there are none."""
        prefix, fields = self.entry["prefix"], (*fields, "evaluation", "objective")
        if not (read := self.read("primary", ["seq_num", *(prefix + name for name in fields)])):
            return {}
        good = np.isfinite(read[prefix + "objective"]) & ~_discarded(self, read["seq_num"])
        if not len(rows := np.flatnonzero(good)):
            return {}
        rows = rows[~_taken_again(read[prefix + "evaluation"][rows])]
        return {name: read[prefix + name][rows] for name in fields}
