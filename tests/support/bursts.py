"""Hardware that plays a table, and searches that suit it."""

import contextlib

import numpy as np
from bluesky.utils import RunEngineInterrupted
from ophyd.sim import NullStatus

from focal_orch.devices import Sequencer
from seeds import SEED, fresh

START = [0.5, -0.5]
SEARCH = {"x0": START, "bounds": (-2, 2), "evaluations": 200, "seed": SEED + 1}
SHORT = SEARCH | {"evaluations": 12, "population": 6, "survey": 0, "retake": 2}


def peak(points):
    return np.exp(-(np.square(points) @ [1.0, 3.0]))


class Table:
    """The function behind a Sequencer. `replies` maps a table's number to what it does instead."""

    def __init__(self, capacity=20, noise=0.0):
        self.played, self.replies, self.shift, self.noise = [], {}, np.zeros(2), noise
        self.rng = np.random.default_rng(fresh())
        self.shaper = Sequencer(self, n=2, capacity=capacity)
        self.devices = [self.shaper], self.shaper

    def __call__(self, table):
        self.played.append(table)
        readings = peak(table - self.shift) + self.noise * self.rng.standard_normal(len(table))
        return self.replies.get(len(self.played), lambda same: same)(readings)

    @property
    def rows(self):
        return np.vstack(self.played)


class BarePlayer:
    """It can only play a table, and says nothing of itself."""

    name = "player"

    def __init__(self):
        self.table, self.played, self.on_play = None, [], lambda table: None

    def prepare(self, table):
        self.table = table
        return NullStatus()

    def kickoff(self):
        self.played.append(self.table)
        self.on_play(self.table)
        return NullStatus()

    def complete(self):
        return NullStatus()


class BareDigitiser:
    """An older flyer of asyncio: single events, a named stream, no clock, and a growing buffer."""

    name = "digitiser"

    def __init__(self, player):
        self.buffer, self.armed, player.on_play = [], False, self.see

    def see(self, table):
        self.buffer += peak(table).tolist() * self.armed
        self.armed = False

    def kickoff(self):
        self.armed = True
        return NullStatus()

    def complete(self):
        return NullStatus()

    async def describe_collect(self):
        return {"fly": {"volts": {"source": "test", "dtype": "number", "shape": []}}}

    async def collect(self):
        while self.buffer:
            yield {"data": {"volts": self.buffer.pop(0)}, "timestamps": {"volts": 0.0}, "time": 0}


def bare():
    player = BarePlayer()
    return [BareDigitiser(player)], player


def finish(RE, plan, lab):
    go, token = lambda: RE(plan), RE.subscribe(lab)
    while True:
        with contextlib.suppress(RunEngineInterrupted):
            go()
        if RE.state == "idle":
            return RE.unsubscribe(token)
        go = RE.resume
