"""Controls that take only whole numbers, such as a DAC's counts.

A strategy asks for any number, and learns from the readbacks where the controls went.
"""

from dataclasses import replace

import numpy as np

from focal_orch._space import Array
from focal_orch.plans._actions import Fault
from focal_orch.plans._axes import Axes
from focal_orch.search._settings import Settings

_NEIGHBOURS = 200  # tried when the nearest setting is not allowed


class WholeNumbers:
    """Rounds settings, but never to where the user ruled out."""

    def __init__(self, real: Settings, axes: Axes) -> None:
        self._whole = marked = np.broadcast_to(axes.whole, len(real.x0))
        least, most = np.transpose([axis.whole or (-np.inf, np.inf) for axis in axes.declared])
        low = np.where(marked, np.ceil(real.low), real.low)
        high = np.where(marked, np.floor(real.high), real.high)
        if (past := np.isfinite(low) & (low < least) | np.isfinite(high) & (high > most)).any():
            raise ValueError(
                f"the bounds of {real.controls.listed(past)} reach past what its type holds"
            )
        low, high = np.maximum(low, least), np.minimum(high, most)  # Further, it would wrap round.
        longest = np.array(real.max_move or [None] * len(low), float)
        longest = np.where(marked, np.floor(longest), longest)
        run_ups = np.array(real.approach or np.zeros(len(low)))
        run_ups = np.where(marked, np.sign(run_ups) * np.ceil(np.abs(run_ups)), run_ups)
        for keyword, barred in ("bounds", low > high), ("max_move", longest < 1):
            if (barred := barred & marked).any():
                raise ValueError(
                    f"{real.controls.listed(barred)} takes only whole numbers, for which there "
                    f"is no room in its {keyword}"
                )
        allowed = real.allowed
        self.settings = replace(  # A route that keeps to these still does so once it is rounded.
            real,
            low=low,
            high=high,
            max_move=real.max_move and tuple(longest),
            approach=real.approach and tuple(run_ups),
            allowed=allowed and (lambda point: allowed(self.rounded(point))),
        )

    def rounded(self, point: Array) -> Array:
        return np.where(self._whole, np.floor(point + 0.5), point)

    def nearest(self, point: Array) -> Array:
        inside = point.clip(self.settings.low, self.settings.high)
        if self.settings.permits(inside):
            return self.rounded(inside)
        up = np.random.default_rng(0).random((_NEIGHBOURS, len(point))) < 0.5
        corners = np.where(self._whole, np.where(up, np.ceil(inside), np.floor(inside)), inside)
        by_distance = sorted(np.unique(corners, axis=0), key=lambda c: np.linalg.norm(c - point))
        for corner in filter(self.settings.permits, by_distance):
            return corner
        raise Fault(f"allowed: it rules out the whole numbers next to {point!s:.60}")
