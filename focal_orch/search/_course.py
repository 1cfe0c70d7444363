"""The directions that a lock works along, and where along them it may go."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from focal_orch._space import Array, Space

from ._settings import Settings
from ._ways import backed_off

_PASSES = 50  # over the walls, for the nearest place within them
_REMEMBERED = 1000  # shots, for which a reading beyond the limits bars its side
_GAP, _SAFE_SHARE = 0.15, 0.25  # A breach so many widths off leaves this share of the way open.


@dataclass(frozen=True, eq=False)
class Course:
    """What a lock uses of a Hessian. Places along the directions are in widths of the peak."""

    signal: float
    depth: float
    is_lit: bool
    vectors: Array  # in the search's coordinates, as in `Prior`
    doubts: Array
    reach: Array
    names: list[str]  # of what a history shows: the controls, or with many, shapes and modes
    units: list[str]
    mix: Array | None = None  # from places to those shapes

    @staticmethod
    def of(settings: Settings, most: int) -> Course:
        """Along so many of the directions of their prior."""
        if (prior := settings.prior) is None or not len(prior.reach):
            raise ValueError(
                "a lock needs a Hessian with some curvature above its noise, and this has none"
            )
        vectors, doubts, count = prior.vectors[:, :most], prior.doubts[:most], len(settings.x0)
        steps = np.abs(vectors / settings.reduced.max_step[:, None]).max(axis=0)
        figures = prior.signal, prior.depth, prior.is_lit(settings.sign), vectors, doubts
        reach = np.minimum(prior.reach[:most], 1 / (steps + 1e-300))
        radians = ["rad" * bool(np.isclose(period, 2 * np.pi)) for period in settings.period]
        units = [a or b for a, b in zip(settings.units or radians, radians, strict=True)]
        if not prior.names:
            return Course(*figures, reach, list(map(settings.controls.label, range(count))), units)
        shared = units[0] if len(set(units)) == 1 and settings.space.periodic.all() else ""
        units = [unit or shared for unit in prior.units[:most]]
        return Course(*figures, reach, prior.names[:most], units, prior.mix[:most, :most])


class Walls:
    """The bounds, `allowed`, and the sides on which readings have lately broken their limits."""

    def __init__(self, space: Space, origin: Array, vectors: Array) -> None:
        self._space, self.origin, self._vectors = space, origin, vectors
        normals = np.vstack([vectors, -vectors])
        room = np.r_[space.high - origin, origin - space.low]
        real = np.isfinite(room) & normals.any(axis=1)
        self._bounds = self._normals, self._room = normals[real], room[real]
        self.breaches: deque[tuple[int, Array, float]] = deque()  # when, the side, and its room

    def point(self, place: Array) -> Array:
        return self._space.confine(self.origin + self._vectors @ place)

    def allows(self, place: Array) -> bool:
        return self._space.allows(self.origin + self._vectors @ place)

    def ends(self, place: Array, way: int, amplitude: float) -> tuple[float, float]:
        """The amplitudes to either side, or as much of them as there is room for."""
        along, left = self._normals[:, way], np.maximum(self._room - self._normals @ place, 0)
        step, found = np.eye(len(place))[way], []
        for side in -1, 1:
            facing = side * along * amplitude > left  # Those that run alongside are out of reach.
            end = side * np.min(left[facing] / np.abs(along[facing]), initial=amplitude)
            found.append(backed_off(float(end), lambda a: self.allows(place + a * step)))
        return found[0], found[1]

    def nearest(self, wanted: Array, here: Array) -> Array:
        """The place within the walls that loses least, by Hildreth's method; `here` is one."""
        normals, room, place = self._normals, self._room, wanted.copy()
        pushes = np.zeros(len(room))
        for _ in range(_PASSES):
            for i in (rows := np.flatnonzero((normals @ place > room) | (pushes > 0))):
                push = max(-pushes[i], (normals[i] @ place - room[i]) / (normals[i] @ normals[i]))
                place, pushes[i] = place - push * normals[i], pushes[i] + push
            if len(rows) < 2 and np.all(normals @ place <= room + 1e-12 * np.abs(room)):
                break
        if self.allows(place):
            return place
        gap = place - here
        here = here + gap * backed_off(1.0, lambda share: self.allows(here + share * gap))
        for step in np.diag(place - here):  # Some directions may run along the edge.
            inside = np.all(normals @ (here + step) <= room)
            here = here + step if inside and self.allows(here + step) else here
        return here

    def bar(self, now: int, safe: Array, breach: Array) -> None:
        side, gap = breach - safe, np.linalg.norm(breach - safe)
        self.breaches.append((now, side, side @ safe + _SAFE_SHARE * gap**2 * (gap > _GAP)))
        self._gather()

    def forget(self, now: int) -> None:
        while self.breaches and self.breaches[0][0] < now - _REMEMBERED:
            self.breaches.popleft()
            self._gather()

    def _gather(self) -> None:
        sides = [(side, room) for _, side, room in self.breaches if side.any()]
        self._normals = np.vstack([self._bounds[0], *(side for side, _ in sides)])
        self._room = np.r_[self._bounds[1], [room for _, room in sides]]
