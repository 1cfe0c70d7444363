"""The stream `discarded`: the rows of `primary` that do not count."""

import asyncio
from collections import deque
from collections.abc import Callable

from bluesky.utils import MsgGenerator

from focal_orch.plans._engine import Engine
from focal_orch.plans._records import Record


class Discards(Record):
    """Discards the last `retake` shots the moment that a suspender trips.

    The plan has no say until the suspension is over, and the process may be killed before then.
    So this is a signal that the RunEngine monitors, whose events need no message.
    """

    def __init__(self, engine: Engine, retake: int) -> None:
        super().__init__("focal_discarded", {"row": 0})
        self.rows: set[int] = set()
        self._engine, self._retake = engine, retake
        self._doubtful: deque[int] = deque()
        self._taken_back: list[int] = []
        self._unwritten: deque[int] = deque()
        self._opening: asyncio.Future[None] | None = None
        self._emit: Callable[[], None] | None = None
        engine.on_suspension = self._discard_doubtful

    @property
    def doubtful(self) -> int:
        """How many of the last shots `take_back` would name, were a suspender to trip now."""
        return len(self._doubtful) + len(self._taken_back)

    def doubt(self, rows: range) -> None:
        """A shot or a whole burst, which a suspender may yet turn out to have come too late for."""
        self.make_room(len(rows))
        self._doubtful += rows if self._retake else ()

    def make_room(self, count: int) -> None:
        """So many shots are under way. A suspension costs those, in the place of earlier ones."""
        while len(self._doubtful) > max(0, self._retake - count):
            self._doubtful.popleft()

    def settle(self) -> None:
        """No suspension puts the shots so far in doubt any more."""
        self._doubtful.clear()

    def take_back(self) -> MsgGenerator[list[int]]:
        """After a suspension: the rows of the shots that the plan must forget."""
        yield from self.written()
        rows, self._taken_back = self._taken_back, []
        self._engine.suspended = False
        return rows

    def open(self) -> None:
        if self._opening is None:
            self._opening = self._engine.monitor(self, "discarded")

    def written(self) -> MsgGenerator[None]:
        """From here on, `write` has its effect at once, if the stream has been opened."""
        if self._opening is not None:
            yield from self._engine.result_of(self._opening)

    def write(self, *rows: int) -> None:
        self.rows.update(rows)
        self._unwritten += rows
        if self._unwritten:
            self.open()
        while self._emit and self._unwritten:
            self.values = {"row": self._unwritten.popleft()}
            self._emit()

    def subscribe(self, emit: Callable[[], None]) -> None:
        self._emit = emit
        self.write()

    def clear_sub(self, _: object) -> None:
        """The RunEngine asks this at a pause, when a suspender may still trip."""

    def _discard_doubtful(self) -> None:
        # Last first, so that the rows that a crash leaves still follow from one another.
        rows = list(reversed(self._doubtful))
        self._doubtful.clear()
        self._taken_back += rows
        self.write(*rows)
