"""A strategy that is written as a plain generator."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from bluesky.utils import MsgGenerator

from focal_orch._shots import CENTRE, Request
from focal_orch._space import Array
from focal_orch.plans._actions import Fault
from focal_orch.plans._executor import Executor, Strategy
from focal_orch.plans._shot import Taken

T = TypeVar("T")
# Yields a request, and is sent its good outcome; or a list of each, which a burst takes together.
Steps = Generator[Request | list[Request], Any, T]


class Script(Strategy):
    """Runs steps, which return what they found.

    After a suspension it makes the steps afresh and sends them the outcomes that still count, so
    they must do nothing but yield.
    """

    def __init__(self, executor: Executor, home: Array) -> None:
        super().__init__(executor)
        self.home, self._breaches = home, 0

    def run(
        self, name: str, args: Mapping[str, Any], md: Any, steps: Callable[[], Steps[Any]]
    ) -> MsgGenerator[str]:
        """It stores no settings, so what it keeps to goes among the plan's `args`."""
        executor, real = self.executor, self.executor.settings.real
        kept = {
            "bounds": (real.low, real.high) if np.isfinite([real.low, real.high]).any() else None,
            "allowed": real.restricted or None,
            "limits": executor.guard.policy.limits,
            "max_move": real.max_move,
            "approach": real.approach,
        }
        args = {**args, **{name: value for name, value in kept.items() if value is not None}}
        self._make_steps = steps
        self._begin([])
        return (yield from executor.run(self, name, args, md))

    def best(self) -> Array:
        """The last good shot in the role `CENTRE`, or else `home`."""
        good = (taken.request for taken in reversed(self.outcomes) if not taken.fault)
        return next((request.point for request in good if request.role == CENTRE), self.home)

    def retreat(self, request: Request) -> bool:
        """After a shot beyond the limits: whether the steps may begin again, and keep clear."""
        return False

    def ask(self) -> MsgGenerator[list[Request]]:
        yield from ()
        return list(islice(self._waiting.values(), None if self.executor.table else 1))

    def tell(self, shots: list[Taken]) -> MsgGenerator[None]:
        yield from ()
        for taken in shots:
            if taken.beyond and not self.engine.suspended:
                return self._breached(taken)
            self._send(taken)

    def forget(self, count: int) -> MsgGenerator[None]:
        yield from ()
        self._begin(self.outcomes[:-count])

    def _breached(self, taken: Taken) -> None:
        self._breaches += 1
        most = self.executor.guard.policy.max_failures
        if self._breaches >= most or not self.retreat(taken.request):
            count = f"{self._breaches} shots" if self._breaches > 1 else "a shot"
            raise Fault(f"Stopped after {count} beyond the limits. {taken.fault}")
        self._begin([])

    def _begin(self, outcomes: list[Taken]) -> None:
        self._steps, self.evaluations = self._make_steps(), 0
        self.outcomes: list[Taken] = []
        self._await(next(self._steps))
        for taken in outcomes:
            self._send(taken)

    def _await(self, asked: Request | list[Request]) -> None:
        self._several = isinstance(asked, list)
        requests = asked if isinstance(asked, list) else [asked]
        self._waiting = {k: replace(request, id=k) for k, request in enumerate(requests)}
        self._answers: dict[int, Taken] = {}

    def _send(self, taken: Taken) -> None:
        self.outcomes.append(taken)
        if taken.fault:  # The same request is made again.
            return
        del self._waiting[taken.id]
        self._answers[taken.id] = taken
        self.evaluations += 1
        if not self._waiting:
            answers = [self._answers[k] for k in sorted(self._answers)]
            try:
                self._await(self._steps.send(answers if self._several else taken))
            except StopIteration as end:
                self.found = end.value
