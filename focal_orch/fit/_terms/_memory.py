"""Ways in which a shot is not simply a reading at its setpoint."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from focal_orch._space import Array
from focal_orch.hessian._matrices import rms

from .._least_squares import Learnt, Normal
from .._model import Block, Finding, Linearisation, Solution, Term
from .._sample import Sample

_SIGNIFICANT = 4  # standard errors
_WORTH_SAYING = 0.02  # of a reading, of a step, or of the survey's width
_MAX_KEPT = 0.9
_LISTED = 4
_RECALLED = 4  # moves, by which a readback may lag


class SlowDetector(Term):
    """A reading keeps a share of the one before."""

    first_pass = 1

    def blocks(self, at: Linearisation) -> Iterator[Block]:
        sample, fitted = at.sample, at.last.fitted
        # A prediction has none of the last reading's noise, which would hide some of the memory.
        readings = sample.all_loss.copy()
        readings[sample.rows] = fitted.predicted
        before = readings[np.maximum(sample.rows - 1, 0)]
        before = np.where(np.isfinite(before), before, at.level)
        yield Block("detector", "lag", before[:, None], Learnt(1, 0.1))

    def findings(self, sample: Sample, solution: Solution) -> Iterator[Finding]:
        if "detector" in solution.errors:
            (kept,), (error,) = solution.coefficients["detector"], rms(solution.errors["detector"])
            if kept > max(_SIGNIFICANT * error, _WORTH_SAYING):
                what = f"The detector keeps {kept:.0%} of the last reading"
                yield _memory("slow_detector", what, "wait longer")


class _ControlMemory(Term):
    """A control's place depends on its earlier moves, by a common amount and one of its own."""

    first_pass = 1
    name: str

    def lag(self, moves: Array, amounts: Array) -> Array:
        raise NotImplementedError

    def moves(self, sample: Sample) -> Array:
        """As a drive makes them, which across a period's seam is the long way round."""
        points = sample.shots.points
        moves = np.zeros(points.shape, float if sample.regime.few else np.float32)
        np.subtract(points[1:], points[:-1], out=moves[1:], casting="same_kind")
        return moves / sample.space.unit.astype(moves.dtype)

    def unit(self, sample: Sample) -> Array:
        return np.ones(sample.steps.shape[1])

    def amounts(self, sample: Sample, coefficients: Mapping[str, Array]) -> Array:
        total = coefficients.get(self.name, 0.0) + coefficients.get(f"{self.name} each", 0.0)
        return total * self.unit(sample)

    def displacement(self, sample: Sample, coefficients: Mapping[str, Array]) -> Array | float:
        if self.name not in coefficients:
            return 0.0
        return self.lag(self.moves(sample), self.amounts(sample, coefficients))[sample.rows]

    def blocks(self, at: Linearisation) -> Iterator[Block]:
        sample, n = at.sample, len(at.frame.whitening)
        amounts, moves, step = self.amounts(sample, at.last.coefficients), self.moves(sample), 1e-3
        columns = self.lag(moves, amounts + step * self.unit(sample))
        columns -= self.lag(moves, amounts)  # in place, as each is as large as all the shots
        del moves
        columns = columns[sample.rows]
        columns *= at.gradients
        columns /= step
        common = columns.sum(axis=1, keepdims=True)
        yield Block(self.name, "q", common, Learnt(0.5, 0.1), at.current(self.name, 1))
        if n > 1 and sample.regime.few:
            name = f"{self.name} each"
            yield Block(name, "q", columns, Learnt(0, 0.01), at.current(name, n))

    def found(self, sample: Sample, solution: Solution) -> Array:
        """Each control's amount, or 0 where it is lost in the noise or too small to matter."""
        if self.name not in solution.errors:
            return np.zeros(sample.steps.shape[1])
        amounts = self.amounts(sample, solution.coefficients)
        noise = rms(self.amounts(sample, solution.errors))
        clear = amounts > np.maximum(_SIGNIFICANT * noise, _WORTH_SAYING * self.unit(sample))
        return amounts * clear


class Settling(_ControlMemory):
    """A control is still a share of its last move short when the reading is taken."""

    name = "settling"

    def lag(self, moves: Array, amounts: Array) -> Array:
        kept = np.clip(amounts, -_MAX_KEPT, _MAX_KEPT).astype(moves.dtype)
        lag, span = -kept * moves, 1
        while np.abs(kept).max() > 0.01 and span < len(lag):  # a geometric series, by doubling
            lag[span:] += kept * lag[:-span]
            kept, span = kept * kept, 2 * span
        return lag

    def findings(self, sample: Sample, solution: Solution) -> Iterator[Finding]:
        if (kept := self.found(sample, solution)).any():
            short = f"{np.median(kept[kept > 0]):.0%}"
            yield _memory(
                "unsettled",
                f"{_which(sample, kept)} had not settled, and fell {short} short of each move",
                "wait longer before each reading",
            )


class SettlingTheShortWay(Settling):
    """The same for a control that crosses the seam, such as a wheel."""

    name = "short way"

    def moves(self, sample: Sample) -> Array:
        moves = super().moves(sample)
        return moves - np.rint(moves) * sample.space.periodic

    def blocks(self, at: Linearisation) -> Iterator[Block]:
        space, points = at.sample.space, at.sample.shots.points[at.sample.rows[at.sample.recent]]
        if (space.periodic & (np.ptp(points, axis=0) > 0.9 * space.period)).any():
            yield from super().blocks(at)


class Backlash(_ControlMemory):
    """A control does not follow until it has taken up its play."""

    name = "backlash"

    def unit(self, sample: Sample) -> Array:
        return sample.steps[sample.recent].std(axis=0)

    def blocks(self, at: Linearisation) -> Iterator[Block]:
        if at.sample.regime.motors:
            yield from super().blocks(at)

    def lag(self, moves: Array, amounts: Array) -> Array:
        # Each move clamps the lag to a range. Clamps compose into clamps, so double them up.
        play, shift = np.abs(amounts).astype(moves.dtype), -moves
        low, high = np.zeros_like(moves) - play, np.zeros_like(moves) + play
        span = 1
        while span < len(moves) and (low[span:] < high[span:]).any():  # Earlier moves still matter.
            now, before = slice(span, None), slice(None, -span)
            low[now], high[now] = [
                np.minimum(np.maximum(end[before] + shift[now], low[now]), high[now])
                for end in (low, high)
            ]
            shift[now] += shift[before].copy()
            span *= 2
        return np.sign(amounts).astype(moves.dtype) * np.clip(shift, low, high)

    def play(self, sample: Sample, solution: Solution) -> Array | None:
        """Half of each control's, in its own unit, if any is clear."""
        if not self.found(sample, solution).any():
            return None
        return self.amounts(sample, solution.coefficients).clip(0) * sample.space.unit

    def findings(self, sample: Sample, solution: Solution) -> Iterator[Finding]:
        if (play := 2 * self.found(sample, solution) * sample.space.unit).any():
            sizes = ", ".join(f"{size:.2g}" for size in play[play > 0][:_LISTED])
            yield _memory(
                "backlash",
                f"{_which(sample, play)} showed backlash, of {sizes}",
                "approach each setting from the same side",
            )


class Readbacks(Term):
    """A share of the gap between a readback and its setpoint is real, and the rest is noise."""

    first_pass = 1

    def displacement(self, sample: Sample, coefficients: Mapping[str, Array]) -> Array | float:
        if "readbacks" not in coefficients:
            return 0.0
        return _Gaps.of(sample).irregular * np.clip(coefficients["readbacks"], -0.5, 1.5)

    def blocks(self, at: Linearisation) -> Iterator[Block]:
        if at.sample.shots.readbacks.size and (gaps := _Gaps.of(at.sample).irregular).any():
            current = np.clip(at.current("readbacks", gaps.shape[1]), -0.5, 1.5)
            yield Block("readbacks", "q", at.gradients * gaps, Normal(0.5, 0.5), current)

    def findings(self, sample: Sample, solution: Solution) -> Iterator[Finding]:
        if "readbacks" not in solution.errors:
            return
        real, error = solution.coefficients["readbacks"], rms(solution.errors["readbacks"])
        found, steps = _Gaps.of(sample), sample.steps[sample.recent]
        gaps, irregular = found.whole[sample.recent], found.irregular[sample.recent]
        widths, geared = steps.std(axis=0), rms(found.irregular) < rms(found.whole) / 4
        # Falling short of every move leaves no mean gap. Not reaching a place does.
        short = np.abs(gaps.mean(axis=0)) > 0.2 * widths + 3 * rms(gaps) / np.sqrt(len(gaps))
        stalled = (short & ~geared) | ((gaps + steps).std(axis=0) < 0.3 * widths)
        if (stalled := stalled & (real + 2 * error > 0.5)).any():
            yield Finding(
                "stalled",
                f"{_which(sample, stalled)} did not get to where it was sent, as its readback "
                "shows. Look for a stall or a limit switch, or narrow its bounds.",
            )
        if (off := (np.abs(found.gain) > _WORTH_SAYING) & ~stalled).any():
            yield Finding(
                "readback_scale",
                f"{_which(sample, off)} moved {1 + np.median(found.gain[off]):.0%} as far as it "
                "was sent, by its readback. The result goes by the setpoints. Check the "
                "calibration.",
                fault=False,
            )
        used = (real > _SIGNIFICANT * error) & (rms(irregular) > _WORTH_SAYING * widths) & ~stalled
        if used.any():
            text = f"{_which(sample, used)} missed the setpoints, so the fit used the readbacks."
            yield Finding("readbacks", text, fault=False)


@dataclass(frozen=True, eq=False)
class _Gaps:
    """From each setpoint to its readback, less any offset that was there from the start."""

    whole: Array
    gain: Array  # each control's gap for a unit of its setpoint, at rest
    irregular: Array  # without that. No signal can tell it from a wider peak.

    @staticmethod
    def of(sample: Sample) -> _Gaps:
        shots, space, steps = sample.shots, sample.space, sample.steps
        gaps = np.nan_to_num(space.steps(shots.readbacks, shots.points) / space.unit)
        first = slice(max(20, len(gaps) // 20))
        start = space.steps(shots.points[first], sample.origin) / space.unit
        offsets = np.median(gaps[first], axis=0)
        whole = ~(np.nan_to_num(shots.readbacks) % 1).any(axis=0)
        offsets[whole & (np.abs(offsets) * space.unit < 1)] = 0  # That is only their rounding.
        gaps = gaps[sample.rows] - offsets
        # One that moves much further than its control is of something else, or in other units.
        gaps *= gaps[sample.recent].std(axis=0) < 1.5 * steps[sample.recent].std(axis=0)
        moves = np.diff(shots.points, axis=0, prepend=shots.points[:1])
        recalled = np.maximum(sample.rows[:, None] - np.arange(_RECALLED), 0)
        gain = np.zeros(len(space.unit))
        for i in np.flatnonzero(gaps.any(axis=0)):
            gain[i] = _clear_slope(gaps[:, i], steps[:, i], moves[recalled, i])
        return _Gaps(gaps, gain, gaps - gain * (steps - np.median(start, axis=0)))


def _clear_slope(gaps: Array, steps: Array, moves: Array) -> float:
    """Of the gaps against the steps, beyond what lag explains; 0 if it is lost in the scatter."""
    others, pair = np.column_stack([np.ones_like(gaps), moves]), np.column_stack([gaps, steps])
    gaps, steps = (pair - others @ np.linalg.lstsq(others, pair, rcond=None)[0]).T
    slope = gaps @ steps / (steps @ steps + 1e-300)
    clear = abs(slope) * np.linalg.norm(steps) > _SIGNIFICANT * np.std(gaps - slope * steps)
    return float(slope * clear)


def _which(sample: Sample, marked: Array) -> str:
    controls = np.flatnonzero(marked)
    if len(controls) > _LISTED:
        return "The controls"
    text = " and ".join(sample.space.controls.label(i) for i in controls)
    return text if sample.space.controls.names else text.capitalize()


def _memory(code: str, what: str, cure: str) -> Finding:
    text = f"{what}. The fit allows for that, and gives the Hessian at rest."
    return Finding(code, f"{text} To be rid of it, {cure}.", fault=False)
