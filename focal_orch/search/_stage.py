"""What a stage of the search is."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from focal_orch._shots import ASIDES, Shots
from focal_orch._space import Array

from ._settings import Settings


@dataclass(frozen=True, eq=False)
class Region:
    """What one stage hands the next: where to look, and how widely."""

    centre: Array
    unit: Array  # each control's natural interval
    factor: Array  # turns standard normals into steps of a useful size and shape

    @property
    def widths(self) -> Array:
        return np.linalg.norm(self.factor, axis=1)


@dataclass(frozen=True, eq=False)
class Progress:
    """All that a stage is told."""

    settings: Settings
    shots: Shots  # of all finished generations
    region: Region  # as it was handed to this stage
    began: int  # the row at which this stage began
    restarted: int  # the row at which the list of stages last began

    @property
    def own(self) -> Shots:
        shots = self.shots[self.began :]
        return shots[~aside] if (aside := np.isin(shots.stages, ASIDES)).any() else shots

    @property
    def labels(self) -> Array:
        """Of the shots since the list of stages last began."""
        return self.shots.stages[self.restarted :]

    @property
    def surveyed(self) -> int:
        return int(self.shots[self.restarted :].surveyed.sum())

    def taken(self, label: str) -> Shots:
        """The shots with this label that earlier stages took."""
        earlier = self.shots[self.restarted : self.began]
        return earlier[earlier.stages == label]

    @property
    def left(self) -> int:
        """Of the budget, but for the shots that check the last setting."""
        return self.settings.evaluations - self.settings.reserve - len(self.shots)

    def spent(self, more: int = 0) -> float:
        """The share of the budget that will be gone after `more` shots."""
        budget = self.settings.evaluations - self.restarted
        return (len(self.shots) + more - self.restarted) / budget


class Saved:
    """Has attributes that a checkpoint must keep: numbers, and arrays whose shapes never change."""

    saved: tuple[str, ...] = ()
    # Attributes that are themselves `Saved`, or dataclasses, with a prefix for their names.
    parts: ClassVar[dict[str, str]] = {}


def state_of(thing: Any, prefix: str = "") -> dict[str, Any]:
    """Of something `Saved`, or of a dataclass."""
    names = thing.saved if isinstance(thing, Saved) else [field.name for field in fields(thing)]
    state = {prefix + name: getattr(thing, name) for name in names}
    for name, own in getattr(thing, "parts", {}).items():
        state |= state_of(getattr(thing, name), prefix + own)
    return state


def restored(thing: Any, state: dict[str, Any], prefix: str = "") -> Any:
    """What is `Saved` changes in place. A dataclass is made anew."""

    def stored(name: str) -> Any:
        kind = type(getattr(thing, name))
        return (np.array if kind is np.ndarray else kind)(state[prefix + name])

    if not isinstance(thing, Saved):
        return type(thing)(*(stored(field.name) for field in fields(thing)))
    for name in thing.saved:
        setattr(thing, name, stored(name))
    for name, own in thing.parts.items():
        setattr(thing, name, restored(getattr(thing, name), state, prefix + own))
    return thing


class Stage(Saved):
    """Proposes batches of points, and learns from their values, until it has had enough.

    A resumed run rebuilds a stage from a saved state and the shots after it. So a stage draws only
    from the generator that it is given, and lists in `saved` what it remembers between batches.
    """

    noise = error = np.nan  # of one reading near the top, and of the Hessian, once it has a fit

    def enter(self, progress: Progress) -> None:
        """Get ready to begin."""

    def propose(self, progress: Progress, rng: np.random.Generator) -> Shots | None:
        """The next batch, `planned` within the bounds, or None to move on.

        If some points are not allowed, it is asked again before `learn`, for others in their place.
        """
        raise NotImplementedError

    def learn(self, progress: Progress, batch: Shots) -> dict[str, Any]:
        """Take in the last batch, which was taken in any order, and `describe` where it now is."""
        raise NotImplementedError

    def leave(self, progress: Progress) -> Region:
        return progress.region

    def successor(self, progress: Progress) -> str | None:
        """The stage to skip to; None for the next."""
        return None

    def offer(self, progress: Progress) -> Array:
        """Where to end, if the shots give no trusted fit."""
        return self.leave(progress).centre
