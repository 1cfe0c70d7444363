"""The roles of shots from formats 1 and 2, which went in the order asked and stored none."""

import numpy as np

from focal_orch._shots import CENTRE, DOWN, HELD_OUT, STEP, UP, Shots


def fill_in_roles(shots: Shots, free: int) -> None:
    """Of a chain's shots that have none, in so many `free` controls. A retry is a plain step."""
    old, rows = shots.roles == "", np.arange(len(shots))
    place = rows - np.searchsorted(shots.generations, shots.generations)
    shots.roles[old] = np.where(shots.stages == "reference", CENTRE, STEP)[old]
    hidden = (shots.stages == "check") | ((shots.stages == "survey") & (rows % 10 == 7))
    shots.roles[old & hidden] = HELD_OUT
    for stage, first, pairs in ("scale", 2, free), ("sweep", 0, 10):  # Two more are the centre.
        mine = old & (shots.stages == stage) & (place < 2 * pairs + 2)
        side, pair = np.divmod(place - first, pairs)
        shots.roles[mine] = np.select([side == 0, side == 1], [UP, DOWN], CENTRE)[mine]
        shots.pairs[mine] = np.where(shots.roles == CENTRE, -1, pair)[mine]
