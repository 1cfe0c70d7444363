"""Regaining an earlier optimum of many controls, along the directions with most to gain first."""

import numpy as np

from focal_orch._space import Array, Space

from ._prior import Prior
from ._ways import Descent, Ways

_AMPLITUDE = 0.55  # widths
# How far the top is first taken to have moved: each control, as a share of its interval; and in
# squared widths the lowest smooth shape, which is also the share of that for the next.
_KNOCK, _ORDERS = 0.03, 0.4
_FAR_OFF, _LEADS = 0.1, 0.5  # squared widths; and the share of the largest, for a way to go with it
_GOES_ON = 1.5  # times a long step, that may still lie ahead
_CROSS_TALK = 0.01  # of the squares of a batch's steps, by which the smooth shapes may then be off
_CALM = 0.004  # of the depth, that may still be gained when the work is done


class Regain(Descent):
    def __init__(self, prior: Prior, space: Space, centre: Array) -> None:
        self.ways = Ways(space, prior.vectors, np.full(len(prior.reach), prior.depth), prior.reach)
        self.smooth = prior.smooth > 0
        knock = _KNOCK**2 / np.square(prior.vectors.T / space.unit).sum(axis=1)
        unknown = np.where(self.smooth, _ORDERS ** np.cumsum(self.smooth), knock.clip(max=_FAR_OFF))
        super().__init__(centre, np.minimum(_AMPLITUDE, prior.reach), unknown)

    def is_calm(self, among: Array | slice = slice(None)) -> bool:
        return bool(self.unknown[among].sum() / 2 < _CALM)

    def chosen(self, most: int) -> Array:
        """A way that is far off goes alone, as it would mislead the steps along the others."""
        order, worst = np.argsort(-self.unknown, kind="stable")[:most], self.unknown.max()
        return order[self.unknown[order] >= _LEADS * worst * (worst > _FAR_OFF)]

    def take_in(self, chosen: Array, rises: Array, noise: float) -> None:
        ways, moved, unknown = self.ways, self.moved.copy(), self.unknown.copy()
        self.learn(ways, chosen, self.ends(ways, chosen), rises, noise)
        steps, usual = self.moved - moved, np.minimum(_AMPLITUDE, ways.reach)
        # The modes that were tried for the first time show how far the others have moved.
        if (first := (moved == 0) & (steps != 0) & ~self.smooth).any():
            expected = (unknown - self.unknown + steps**2 / 10)[first].clip(min=1e-300).sum()
            factor = np.sqrt(np.clip(np.sum(steps[first] ** 2) / expected, 0.3, 4))
            self.unknown[(self.moved == 0) & ~self.smooth] *= factor
        # A flank is crossed in longer strides, and a step that was cut short is taken up again.
        self.widths[chosen] = np.clip(np.abs(steps), usual, ways.reach)[chosen]
        self.unknown += (_GOES_ON * steps) ** 2 * (np.abs(steps) > _AMPLITUDE / 2)
        self.unknown += _CROSS_TALK * steps @ steps * self.smooth
