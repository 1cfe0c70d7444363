"""A strategy that is written as a plain generator."""

from collections.abc import Callable, Generator, Mapping
from typing import Any, TypeVar

from bluesky.utils import MsgGenerator

from focal_orch._shots import Request
from focal_orch._space import Array
from focal_orch.plans._actions import Fault
from focal_orch.plans._executor import Executor, Strategy
from focal_orch.plans._shot import Taken

T = TypeVar("T")
Steps = Generator[Request, Taken, T]  # yields a request, and is sent its good outcome


class Script(Strategy):
    """Runs `steps`, which return what they found. `best` picks a setting from their good outcomes.

    After a suspension it makes the steps afresh and sends them the outcomes that still count, so
    they must do nothing but yield. A shot beyond the limits stops the run, unless there is a
    `retreat`: that is told of the request, and the steps then begin again.
    """

    def __init__(
        self,
        executor: Executor,
        steps: Callable[[], Steps[Mapping[str, Any]]],
        best: Callable[[list[Taken]], Array],
        retreat: Callable[[Request], None] | None = None,
    ) -> None:
        self._executor, self._make_steps, self._retreat = executor, steps, retreat
        self._best, self._breaches = best, 0
        self._begin([])

    def evaluations(self) -> int:
        return self._good

    def best(self) -> Array:
        return self._best([taken for taken in self._outcomes if not taken.fault])

    def ask(self) -> MsgGenerator[list[Request]]:
        yield from ()
        return [self._request] if self._request else []

    def tell(self, taken: Taken) -> MsgGenerator[None]:
        yield from ()
        if not taken.beyond or self._executor.engine.suspended:
            return self._send(taken)
        self._breaches += 1
        most = self._executor.guard.policy.max_failures
        if not self._retreat or self._breaches >= most:
            count = f"{self._breaches} shots" if self._breaches > 1 else "a shot"
            raise Fault(f"Stopped after {count} beyond the limits. {taken.fault}")
        self._retreat(taken.request)
        self._begin([])

    def forget(self, count: int) -> MsgGenerator[None]:
        yield from ()
        self._begin(self._outcomes[:-count])

    def _begin(self, outcomes: list[Taken]) -> None:
        self._steps, self._good = self._make_steps(), 0
        self._outcomes: list[Taken] = []
        self._request: Request | None = next(self._steps)
        for taken in outcomes:
            self._send(taken)

    def _send(self, taken: Taken) -> None:
        self._outcomes.append(taken)
        if not taken.fault:  # Otherwise the same request is made again.
            self._good += 1
            try:
                self._request = self._steps.send(taken)
            except StopIteration as end:
                self._request, self.found = None, end.value
