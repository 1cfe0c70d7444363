import asyncio
import contextlib
import os
import threading
from collections import defaultdict
from importlib import import_module

import numpy as np
import pytest
from bluesky import RunEngine
from event_model import unpack_event_page
from ophyd.status import Status

from focal_orch.plans import focal
from seeds import SEED


def finished(error=None):
    status = Status()
    status.set_exception(error) if error else status.set_finished()
    return status


class Knobs:
    """An array of controls that follows Bluesky's protocols and nothing more."""

    name = "knobs"
    limits = (-2, 2)

    def __init__(self):
        self.value, self.moves = np.array([0.5, -0.5]), 0

    def set(self, value):
        self.value, self.moves = value, self.moves + 1
        return finished()

    def read(self):
        return {self.name: {"value": self.value.tolist(), "timestamp": 0.0}}

    def describe(self):
        return {self.name: {"source": "test", "dtype": "array", "shape": [len(self.value)]}}


class Diode:
    """A noiseless peak. `faults` maps a trigger's number to a reading, an error or a status."""

    name = "diode"

    def __init__(self, knobs):
        self.knobs, self.triggers, self.faults, self.lit, self.value = knobs, 0, {}, True, 0.0

    @staticmethod
    def truth(points):
        return np.exp(-(np.square(points) @ [1.0, 3.0]))

    def trigger(self):
        self.triggers += 1
        signal = self.truth(self.knobs.value) if self.lit else -1.0
        self.value = self.faults.get(self.triggers, signal)
        return self.value if isinstance(self.value, Status) else finished()

    def read(self):
        if isinstance(self.value, Exception):
            raise self.value
        return {self.name: {"value": self.value, "timestamp": 0.0}}

    def describe(self):
        return {self.name: {"source": "test", "dtype": "number", "shape": []}}


class Lab:
    """Fresh devices, and the documents of what is run on them."""

    def __init__(self):
        self.knobs = Knobs()
        self.diode = Diode(self.knobs)
        self.devices = [self.diode], self.knobs
        self.events, self.seq_nums, self._names = defaultdict(list), defaultdict(list), {}
        self.start, self.stop, self.pages = None, None, []

    def __call__(self, name, doc):
        if name == "descriptor":
            self._names[doc["uid"]] = doc["name"]
        elif name == "event_page":
            self.pages.append(doc)
            for event in unpack_event_page(doc):
                self("event", event)
        elif name == "event":
            self.events[self._names[doc["descriptor"]]].append(doc["data"])
            self.seq_nums[self._names[doc["descriptor"]]].append(doc["seq_num"])
        else:
            setattr(self, name, doc)

    def column(self, field, stream="primary"):
        return [event[field] for event in self.events[stream]]

    @property
    def told(self):
        discarded = self.column("row", "discarded")
        return [e for row, e in enumerate(self.events["primary"], 1) if row not in discarded]


@pytest.fixture
def new_lab():
    return Lab


@pytest.fixture
def lab(RE):
    RE.subscribe(lab := Lab())
    return lab


@pytest.fixture
def failed_status():
    return finished


@contextlib.contextmanager
def run_engine():
    loop = asyncio.new_event_loop()
    engine = RunEngine(loop=loop, context_managers=[])
    yield engine
    if engine.state != "idle":
        engine.halt()
    stopped = threading.Event()
    loop.call_soon_threadsafe(lambda: (loop.stop(), stopped.set()))
    stopped.wait()
    engine._th.join()
    loop.close()


@pytest.fixture
def RE():
    with run_engine() as engine:
        yield engine


@pytest.fixture(scope="package")
def unbroken():
    """A search of 150 shots with seed 1, which nothing interrupted."""
    lab = Lab()
    with run_engine() as engine:
        engine(focal(*lab.devices, evaluations=150, seed=SEED + 1), lab)
    return lab


@pytest.fixture(scope="package")
def open_store():
    """The plans' tests also run in a beamline's environment, which is too old for our store."""
    if os.environ.get("FOCAL_TEST_BEAMLINE"):
        pytest.skip("needs the store")
    return import_module("focal_orch.store").open_store


@pytest.fixture(scope="package")
def _store(open_store, tmp_path_factory):
    with open_store(tmp_path_factory.mktemp("store")) as store:
        yield store


@pytest.fixture
def store(RE, _store):
    RE.subscribe(_store)
    return _store
