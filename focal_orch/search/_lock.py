"""Keeping the controls on an optimum that wanders.

Places are in widths along directions of unit curvature, and losses in depths of the peak. A pair
of shots to either side gives the optimum's place along one direction, whatever the source does
slowly. The loss is least when the dither costs half of what the doubt in the place does.
"""

from collections.abc import Generator
from typing import TypeVar

import numpy as np

from focal_orch._shots import CENTRE, DOWN, UP, Request
from focal_orch._space import Array

from ._course import Course, Walls
from ._drift import Drift
from ._prior import FAINT
from ._settings import Settings

T = TypeVar("T")
Shooting = Generator[Request, float, T]  # is sent each request's good reading

HELD, DARK, LOST, MISFIT = "held", "dark", "lost", "misfit"

_DITHER = 0.004, 0.6  # the least and the most, in widths
_BLIND, _BOLDER = 3, 1.7  # A check's slope, so many errors off, raises the least by this factor.
_CHECK_DROP, _CHECK_NOISES = (0.02, 0.3), 3  # what a check's shots cost: in depths, and in noises
_CHECK_SHARE, _CHECK_EVERY = 0.25, 500  # of what the dither costs; and the most shots between two
_SURPRISE = 3.5  # standard deviations
_JUMP, _JUMP_NOISES = 0.15, 5  # a change of the signal that is no drift: in depths, and in noises
_HOLD = 6  # shots on the centre, that tell its level and the noise
_LEVEL_MEMORY, _NOISE_MEMORY = 20, 100  # pairs, over which each is averaged
_MISSHAPEN, _RESCALED = 2.2, 1.8  # factors by which each curvature, and all together, may be off
_SPIKE = 8  # A curvature so many times too large is a misfire,
_MISFIRES = 7  # unless it recurs so often.
_CONFIRMED, _VAGUE = 4, 0.5  # rounds before a verdict; and a curvature's doubt before them
_NEAR, _ROUNDS = 0.35, 20  # widths from the top; and the most rounds of checks to get there


class Misfit(Exception):
    """The Hessian no longer describes the peak."""


class Lock:
    """`shots` may be begun afresh at any moment, as all that was learnt is kept here."""

    def __init__(self, settings: Settings, course: Course, starts: list[Array], seed: int) -> None:
        """It starts on the first of `starts`, unless another clearly reads better."""
        count = len(course.reach)
        self._course, self._space, self._rivals = course, settings.space, starts[1:]
        self._rng, self._drift = np.random.default_rng([settings.seed, seed]), Drift(count)
        self._unit = settings.sign * course.depth
        self._top = course.signal / self._unit
        self._follows_source = course.is_lit
        self.walls = Walls(settings.space, starts[0], course.vectors)
        self.place = self._safe = self._asked = np.zeros(count)
        self._upcoming: list[tuple[str, int, float]] = []
        self._trial: Array | None = None  # a rival start, while it is read
        self.state, self.settled, self.count = HELD, False, 0
        self._level, self._noise, self._last = self._top, 0.0, np.nan
        self._curvatures, self._judged = np.ones((2, count))  # now, and when last found to fit
        self._doubts = np.zeros(count)  # of the curvatures, as variances
        self._spent, self._unchecked, self._checks = 0.0, 0, 0
        self._least = _DITHER[0]  # of the dither
        self._odd = 0  # readings in a row that jumped
        self._unease = 0.0  # the latest checks' misses, in standard deviations

    @property
    def figures(self) -> dict[str, float]:
        """In signal units, and as shares of the signal."""
        lost = 0.0 if self.state != HELD else self._gain / max(abs(self._level), self._gain)
        dither, doubt = self._dither**2 / 2, float(self._curvatures @ self._variances) / 2
        doubt += float(1 - np.exp(-np.sum((self._drift.places - self.place) ** 2) / 2))  # at a wall
        if not self.settled:  # It is taking checks, and does not yet know what else it loses.
            dither, doubt = self._check_drop * 2 / 3, 0.0
        signal, noise = self._level * self._unit, self._noise * abs(self._unit)
        figures = {"signal": signal, "noise": noise, "dither": lost * dither}
        return {k: float(v) for k, v in (figures | {"loss": lost * (dither + doubt)}).items()}

    def breached(self) -> None:
        """The last request broke the limits."""
        self.walls.bar(self.count, self._safe, self._asked)
        self.place = self._safe

    @property
    def upcoming(self) -> list[Request]:
        """What it will ask for after the present request, whatever that reads."""
        return [self._request(*shot) for shot in self._upcoming]

    def shots(self) -> Shooting[None]:
        self._upcoming = []
        while self._rivals:
            yield from self._try_start(self._rivals.pop())
        while True:
            self.walls.forget(self.count)
            if not self.settled:
                yield from self._settle()
            elif self._check_is_due:
                yield from self._check()
            else:
                yield from self._track()

    @property
    def _gain(self) -> float:
        return max(self._level / self._top, FAINT / 2) if self._follows_source else 1.0

    @property
    def _is_bright(self) -> bool:
        return self._follows_source and self._gain > 0.5

    @property
    def _jump(self) -> float:
        return max(_JUMP * self._gain, _JUMP_NOISES * self._noise)

    @property
    def _on_a_flank(self) -> bool:
        """As against a bound. The curvatures are others there."""
        return bool(np.linalg.norm(self._drift.places - self.place) > _NEAR)

    @property
    def _variances(self) -> Array:
        return np.minimum(self._drift.variances, self._course.reach**2)

    @property
    def _dither(self) -> float:
        best = np.sqrt(self._curvatures @ self._variances / 2)
        return float(np.clip(best, self._least, _DITHER[1]))

    @property
    def _check_drop(self) -> float:
        return float(np.clip(_CHECK_NOISES * self._noise / self._gain, *_CHECK_DROP))

    @property
    def _check_is_due(self) -> bool:
        return _CHECK_SHARE * self._spent > 2 * self._check_drop or self._unchecked > _CHECK_EVERY

    def _along(self, way: int, amplitude: float) -> Array:
        return self.place + amplitude * (np.arange(len(self.place)) == way)

    def _request(self, stage: str, way: int, amplitude: float) -> Request:
        role = CENTRE if not amplitude else UP if amplitude > 0 else DOWN
        if (point := self._trial) is None:
            point = self.walls.point(self._along(way, amplitude))
        return Request(point, stage, role, labels={"mode": way + 1, "amplitude": amplitude})

    def _read(self, stage: str, way: int = -1, amplitude: float = 0.0) -> Shooting[float]:
        self._asked = self._along(way, amplitude)
        reading = yield self._request(stage, way, amplitude)
        self.count, self._unchecked = self.count + 1, self._unchecked + 1
        self._drift.waits += 1
        return reading / self._unit

    def _read_all(self, stage: str, way: int, amplitudes: list[float]) -> Shooting[Array]:
        """Either way round by chance, so that a fading source pulls the lock to neither side."""
        losses = np.zeros(len(amplitudes))
        order = range(len(amplitudes))[:: self._rng.choice([-1, 1])]
        for done, i in enumerate(order, 1):
            self._upcoming = [(stage, way, amplitudes[later]) for later in order[done:]]
            losses[i] = yield from self._read(stage, way, amplitudes[i])
        self._safe = self.place
        return losses

    def _hold(self, count: int = _HOLD) -> Shooting[tuple[float, float]]:
        """The level at the centre, and the noise. One reading may be a misfire."""
        losses = yield from self._read_all("hold", -1, [0.0] * count)
        losses = losses[np.argsort(np.abs(losses - np.median(losses)))[:-1]]
        return float(losses.mean()), max(1.4 * float(losses.std(ddof=1)), 1e-9)

    def _try_start(self, rival: Array) -> Shooting[None]:
        level, noise = yield from self._hold()
        self._trial = rival
        try:
            other, scatter = yield from self._hold()
        finally:  # It may break the limits.
            self._trial = None
        if level - other > 2 * max(noise, scatter):
            self.walls = Walls(self._space, rival, self._course.vectors)

    def _track(self) -> Shooting[None]:
        """One pair, along the direction that has most to lose by waiting."""
        drift, sizes = self._drift, self._dither / np.sqrt(self._curvatures)
        doubts = self._curvatures * self._variances
        needs = np.maximum(doubts, doubts.mean() / 30) * np.minimum(1, self._course.reach / sizes)
        way = int(np.argmax(needs * (drift.waits + 1)))
        size = min(sizes[way], self._course.reach[way])
        ends, looks = np.array(self.walls.ends(self.place, way, size)), []
        if (span := ends[1] - ends[0]) < size / 4:  # in a corner
            drift.reset(way, drift.places[way], self._variances[way])
            ends = 0 * ends
        for _ in range(2):
            losses = yield from self._read_all("dither", way, ends.tolist())
            steepness, ahead = self._gain * self._curvatures[way], (drift.places - self.place)[way]
            if not (yield from self._steady(losses - steepness * ends * (ends / 2 - ahead))):
                return
            self._spent += self._curvatures[way] * ends @ ends / 2
            if not ends.any():
                return
            looks.append(ends.mean() - (losses[1] - losses[0]) / span / steepness - ahead)
            variance = 2 * (self._noise / span / steepness) ** 2 + (span / 2) ** 4 / 40
            # A step of the source between two shots looks like a slope, but does not come again.
            if looks[-1] ** 2 < _SURPRISE**2 * (variance + self._variances[way]):
                break
        else:  # It is a knock, or a peak so narrow that to follow would overshoot it.
            self.settled = min(map(abs, looks)) < _NEAR
        if self.settled:
            self._follow(way, float(np.clip(min(looks, key=abs), -1, 1)), variance)

    def _follow(self, way: int, miss: float, variance: float) -> None:
        self._drift.observe(way, self._drift.places[way] + miss, variance)
        self.place = self.walls.nearest(self._drift.places, self.place)

    def _steady(self, levels: Array) -> Shooting[bool]:
        """Take in readings, less what their steps cost. False if the signal has jumped."""
        if (odd := np.abs(levels - self._level) > (jump := self._jump)).any():
            centre, self._odd = (yield from self._hold(3))[0], self._odd + int(odd.sum())
            self.settled = abs(centre - self._level) < jump / 2 and self._odd < 4  # a misfire
            self._noise *= 1.02  # in case there are many
            return False
        self._odd, seen = 0, 4 + self.count / 8
        level, self._last, last = float(levels.mean()), float(levels.mean()), self._last
        if np.isfinite(last):
            square = min((level - last) ** 2, (_SURPRISE * self._noise) ** 2)
            variance = self._noise**2 + (square - self._noise**2) / min(_NOISE_MEMORY, seen)
            self._noise = max(np.sqrt(variance), 1e-9)
        self._level += (level - self._level) / min(_LEVEL_MEMORY, seen)
        self.settled = self._is_lit(self._level, self._noise / 2)
        return self.settled

    def _is_lit(self, level: float, noise: float) -> bool:
        least = max(FAINT * -self._top, min(1.7 * noise, -self._top / 3))
        return not self._follows_source or -level > least

    def _parabola(self, way: int, boldness: float = 1) -> Shooting[tuple[Array, Array, float]]:
        """The slope and the curvature along a direction, their variances, and the level between."""
        drop = min(boldness * self._check_drop, _CHECK_DROP[1])
        size = min(np.sqrt(2 * drop / self._curvatures[way]), self._course.reach[way])
        low, high = self.walls.ends(self.place, way, size)
        middle, half = (low + high) / 2, (high - low) / 2
        if half < size / 8 or not self.walls.allows(self._along(way, middle)):
            return np.zeros(2), np.full(2, np.inf), (yield from self._read("hold"))
        losses = yield from self._read_all("check", way, [low, middle, high])
        level, noise = float(losses[1]), self._noise
        if self._follows_source:  # A peak's logarithm is nearer a parabola, far down its flanks.
            shares = np.maximum(losses / self._level, max(FAINT, noise / abs(self._level)))
            losses, noise = self._level * np.log(shares), noise / shares.mean()
        down, centre, up = losses
        bend = (down + up - 2 * centre) / half**2
        found = np.array([(up - down) / 2 / half - bend * middle, bend]) / self._gain
        variances = (noise / self._gain / half) ** 2 * np.array([0.5, 6 / half**2])
        variances[0] += variances[1] * middle**2
        return found, variances, level

    def _check(self) -> Shooting[None]:
        """A wider look along one direction, at whether its curvature is what it was."""
        way, self._spent, self._unchecked = self._checks % len(self.place), 0.0, 0
        self._checks += 1
        (slope, bend), (slope_variance, variance), _ = yield from self._parabola(way)
        if np.isinf(variance) or self._on_a_flank:
            return
        old = self._curvatures[way]
        doubt = self._doubts[way] + (old / 10) ** 2
        new = old + (bend - old) * doubt / (doubt + variance)
        self._unease = 0.7 * self._unease + (bend - old) / np.sqrt(doubt + variance)
        self.settled = abs(self._unease) < 1.3 * _SURPRISE and 1 / 2 < new / self._judged[way] < 2
        if self.settled:
            self._curvatures[way], self._doubts[way] = new, doubt * variance / (doubt + variance)
            miss = -slope / new - (self._drift.places - self.place)[way]
            variance = slope_variance / new**2 + (self._check_drop / 3) ** 2
            # A dither within the motors' play or steps sees nothing, and takes that for no drift.
            if blind := miss**2 > _BLIND**2 * (variance + self._variances[way]):
                self._drift.reset(way, self._drift.places[way], miss**2)
            least = min(self._dither * _BOLDER, _NEAR) if blind else self._least / _BOLDER**0.03
            self._least = max(least, _DITHER[0])
            self._follow(way, float(np.clip(miss, -1, 1)), variance)

    def _settle(self) -> Shooting[None]:
        """Hold still until there is a signal that answers to the controls, and regain its top."""
        deaf = np.nan  # the level at which it last did not
        while True:
            self._level, noise = yield from self._hold()
            if noise > 3 * self._noise > 0:  # The source may have come or gone meanwhile.
                self._level, noise = yield from self._hold()
            usual, before = max(noise, self._noise), self.place
            unchanged = abs(self._level - deaf) < _JUMP_NOISES * usual
            if self._is_lit(self._level, usual) and not unchanged:
                self._noise = float(np.clip(self._noise or noise, noise / 2, 2 * noise))
                if (answers := (yield from self._regain())) is None:
                    continue
                if answers:
                    self.state, self.settled, self._last, self._unease = HELD, True, np.nan, 0.0
                    return
                self.place, deaf = before, self._level
                if self._is_bright:
                    raise Misfit("the signal no longer answers to the controls")
            self.state = DARK

    def _regain(self) -> Shooting[bool | None]:
        """Rounds of checks. Returns whether the signal answers, or None if it fell meanwhile."""
        rounds: list[Array] = []  # about one place: each direction's curvature and its variance
        start = anchor = self.place
        for way, place in enumerate(self.place):
            self._drift.reset(way, place, _NEAR**2)
        for _ in range(_ROUNDS):
            if (seen := (yield from self._round(max(1, 2 * len(rounds) - 1)))) is None:
                return None
            rounds.append(seen[:, 1])
            bends, errors = _pooled(rounds)
            if self._on_a_flank or np.isinf(errors).all():
                return True
            bend, error = np.average(bends, weights=errors**-2), np.sum(errors**-2) ** -0.5
            steep = (seen[0] ** 2 > (2 * _SURPRISE) ** 2 * seen[1]).any()
            answers, sure = steep or bend > _SURPRISE * error, len(rounds) >= _CONFIRMED
            leeway = 1 if len(rounds) > 1 else 0.6
            if answers and np.abs(self.place - anchor).max() > _NEAR + 2 * self._noise / self._gain:
                rounds, anchor = [], self.place
            elif not answers:
                if sure and bend + 3 * error < np.median(self._curvatures) / 2:
                    return False
            elif sure and not self._fits(bends, 3 * errors):
                raise Misfit("the peak's curvatures are no longer those of the Hessian")
            elif self._fits(bends, errors * leeway) or len(rounds) > _CONFIRMED + 1:
                prior = (_VAGUE * self._curvatures) ** -2
                self._doubts = 1 / (prior + errors**-2)
                found = (prior * self._curvatures + bends / errors**2) * self._doubts
                self._curvatures = np.maximum(found, self._curvatures / 4)
                self._judged = self._curvatures.copy()
                return True
        if np.linalg.norm(self.place - start) > _ROUNDS / 2:
            raise Misfit("the signal goes on rising, where the Hessian has a top")
        return True

    def _round(self, boldness: float) -> Shooting[Array | None]:
        """A Newton step along each direction. Returns what each `_parabola` found."""
        seen = np.zeros((2, 2, len(self.place)))
        for way in range(len(self.place)):
            for _ in range(_MISFIRES):
                found, variances, level = yield from self._parabola(way, boldness)
                if level - self._level > self._jump:
                    return None
                if not found[1] - 3 * variances[1] ** 0.5 > _SPIKE * max(1, self._judged[way]):
                    break
            else:
                raise Misfit("the peak is far narrower than the Hessian says")
            self._level += (level - self._level) / (1 if self._level - level > self._jump else 3)
            seen[..., way], (slope, bend), known = (found, variances), found, self._curvatures[way]
            if np.isfinite(variances[0]):
                # The stiffer of the two tames a wild shot. A long flank is clearly softer.
                curvature = max(bend, np.clip(bend + 3 * variances[1] ** 0.5, known / 3, known))
                step, variance = -slope / curvature, variances[0] / curvature**2
                share = 1 / (1 + variance / max(_NEAR**2, step**2 - 6 * variance))
                step = np.clip(share * step, -1, 1)
                self._drift.reset(way, self.place[way] + step, share * variance + (step / 4) ** 2)
                self.place = self.walls.nearest(self._drift.places, self.place)
        return seen

    def _fits(self, bends: Array, errors: Array) -> bool:
        """Whether one factor, within these errors, brings every curvature near the Hessian's."""
        errors = np.hypot(errors, 2 * self._course.doubts * np.maximum(bends, 1))
        least, most = self._is_bright / _RESCALED, _RESCALED if self._follows_source else np.inf
        low, high = (bends - errors).max() / _MISSHAPEN, (bends + errors).min() * _MISSHAPEN
        return bool(max(low, least) < min(high, most))


def _pooled(rounds: list[Array]) -> tuple[Array, Array]:
    """The mean curvatures and their errors, which a misfire in one round widens."""
    bends, variances = np.swapaxes(rounds, 0, 1)
    weights = 1 / np.minimum(variances, 1e100)
    means = np.average(bends, axis=0, weights=weights)
    excess = (np.abs(bends - means) - 2 * weights**-0.5).max(axis=0).clip(min=0)
    errors = np.hypot(weights.sum(axis=0) ** -0.5, excess / 2)
    return means, np.where(np.isinf(variances).all(axis=0), np.inf, errors)
