"""Where the controls may go, and where they go when a run stops."""

import logging
import math
from collections import deque
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from itertools import filterfalse
from typing import Any, TypedDict

import numpy as np

from focal_orch._keywords import real_number, whole_number
from focal_orch._space import Array
from focal_orch.plans._actions import Fault
from focal_orch.plans._limits import checked_limits
from focal_orch.plans._rig import Rig
from focal_orch.plans._whole import WholeNumbers
from focal_orch.search._moves import route
from focal_orch.search._settings import Settings

logger = logging.getLogger("focal_orch")

_ROUNDING = 1e-12  # of a value


class Handling(TypedDict, total=False):
    """The keywords that say what to do when things go wrong; `focal` describes them."""

    timeout: float | None
    max_failures: int
    retake: int
    on_abort: Any
    limits: Mapping[str, Any] | None


@dataclass(frozen=True)
class Policy:
    timeout: float | None = None
    max_failures: int = 10
    retake: int = 10
    on_abort: Any = "stay"
    limits: Any = None


class Guard:
    """Checks a plan's `handling` at once, and then each move."""

    def __init__(
        self, rig: Rig, settings: Settings, handling: Mapping[str, Any], dry: bool = False
    ) -> None:
        self.setting, self.in_basis = settings.setting, settings.basis is not None
        self._settings = settings = settings.real
        self._allowed = settings.allowed or (lambda _: True)
        self.whole = WholeNumbers(settings, rig) if rig.whole.any() else None
        self.start = rig.present  # or as near to that as the bounds allow
        if rig.flyers and rig.present is None:
            self.start = settings.x0
        if self.start is not None and not self._inside(self.start).all():
            self.start = settings.space.confine(self.start)
        self.refuge: Array | None = None  # a setting that is known to keep to the limits
        self._sound: deque[tuple[int, Array]] = deque()  # the latest good shots, with their rows
        self._exposed = False  # whether the last readings that could tell broke the limits
        self.walks = bool(settings.max_move or settings.approach)
        if self.walks and not dry:
            if rig.present is None:
                raise ValueError(
                    f"max_move and approach need to read {rig.control_names}, and cannot"
                    + ". Set it to a known place first." * bool(rig.flyers)
                )
            if route(settings, rig.present, settings.space.confine(settings.x0), True) is None:
                raise ValueError(
                    f"no steps within max_move lead from where {rig.control_names} now are to the "
                    "start, and keep to the bounds and to `allowed`. Move them first."
                )
        given = Policy(**handling)
        real_number("timeout", given.timeout, 0, math.inf)
        self.policy = replace(  # in the form in which it is used and stored
            given,
            max_failures=whole_number("max_failures", given.max_failures, 1),
            retake=whole_number("retake", given.retake, 0),
            limits=checked_limits(given.limits, rig.fields),
            on_abort=self._checked_abort(given.on_abort, rig),
        )

    def checked(self, point: Array) -> Array:
        """Every move and every table passes here. Raises ValueError for what is ruled out."""
        inside = point.clip(self._settings.low, self._settings.high)
        if not (near := np.abs(inside - point) <= _ROUNDING * np.abs(point)).all():
            first = np.atleast_2d(point)[np.argmin(near.all(axis=-1))]
            raise ValueError(f"the setting {np.array2string(first, threshold=12)} is out of bounds")
        for row in filterfalse(self._allowed, inside if inside.ndim > 1 else [inside]):
            raise ValueError(f"the setting {np.array2string(row, threshold=12)} is not allowed")
        return inside

    def route(self, here: Array | None, point: Array, afresh: bool) -> list[Array]:
        """The steps to a point, by `max_move` and `approach`, in numbers that the controls take."""
        settings, whole = self._settings, self.whole
        if whole:
            settings, point = whole.settings, whole.nearest(self.checked(point))
        if not self.walks:
            return [point]
        point = self.checked(point)
        if (steps := route(settings, point if here is None else here, point, afresh)) is None:
            setting = np.array2string(point, threshold=12)
            raise Fault(f"max_move: every way to {setting} has a step that is ruled out")
        return list(map(whole.rounded, steps)) if whole else steps

    def note(self, row: int, point: Array, bad: bool, beyond: bool) -> None:
        self._exposed = beyond or (self._exposed and bad)
        if not bad:
            self._sound.append((row, point))

    def vouch(self, doubtful: int, discarded: Container[int]) -> None:
        """Take all but the last shots as sound. One that was taken in the dark shows nothing."""
        while len(self._sound) > doubtful:
            row, point = self._sound.popleft()
            if row not in discarded:
                self.refuge = point

    def parking(self, best: Array, here: Array) -> Array | None:
        """Where `on_abort` sends the controls; None if they stay."""
        choice = self.policy.on_abort
        if self._exposed:  # To stay would be to stay beyond the limits.
            here = best = next(p for p in (self.refuge, self.start, here) if p is not None)
        if isinstance(choice, str):
            stay = here if self._exposed else None
            return {"stay": stay, "start": self.start, "best": best}[choice]
        given = np.array(choice, float)
        return np.where(np.isnan(given), self._settings.space.confine(here), given)

    def _inside(self, point: Array) -> Array:
        return np.isfinite(point) & (self._settings.low <= point) & (point <= self._settings.high)

    def _checked_abort(self, given: Any, rig: Rig) -> Any:
        """A word, or a list with None for each control that stays."""
        choices = "on_abort must be 'stay', 'start', 'best' or a setting within the bounds"
        if isinstance(given, str):
            if given not in ("stay", "start", "best"):
                raise ValueError(f"{choices}, not {given!r}")
            if given != "start":
                return given
            if self.start is None:
                raise ValueError(f"on_abort='start' needs to read {rig.control_names}, and cannot")
            if not self._allowed(self.start):
                raise ValueError(
                    f"on_abort='start' is not allowed, where {rig.control_names} now are"
                )
            if rig.present is not None and not np.allclose(self.start, rig.present, atol=0):
                logger.warning("The controls begin out of bounds, so on_abort stops at the bounds.")
            return given
        controls = self._settings.controls
        point = rig.inset(controls.numbers("on_abort", given, np.nan))
        stays = np.array([entry is None for entry in controls.entries("on_abort", given)])
        if stays.all() or not np.all(self._inside(point) | stays):
            raise ValueError(f"{choices}, not {given!r:.60}")
        if not (stays.any() or self._allowed(point)):
            raise ValueError(f"on_abort={given!r:.60} is not allowed")
        return [None if math.isnan(value) else value for value in point.tolist()]
