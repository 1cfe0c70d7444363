import subprocess
import sys
import textwrap

import event_model
import numpy as np
import pytest

from focal_orch.store import open_store


class Run:
    """Emits a run's documents by hand, so that a test chooses every value and moment."""

    def __init__(self, callback, **metadata):
        self.callback = callback
        self.bundle = event_model.compose_run(metadata=metadata, validate=False)
        self.uid = self.bundle.start_doc["uid"]
        self.streams = {}
        callback("start", self.bundle.start_doc)

    def event(self, stream="primary", **data):
        if stream not in self.streams:
            keys = {key: describe(value) for key, value in data.items()}
            self.streams[stream] = self.bundle.compose_descriptor(stream, keys, validate=False)
            self.callback("descriptor", self.streams[stream].descriptor_doc)
        stamps = dict.fromkeys(data, 1.0)
        self.callback("event", self.streams[stream].compose_event(data, stamps, validate=False))

    def shots(self, numbers):
        for number in numbers:
            self.event(number=number, mask=np.full(4, number / 7))
        return self

    def stop(self):
        self.callback("stop", self.bundle.compose_stop())
        return self.uid


def describe(value):
    kinds = {bool: "boolean", int: "integer", str: "string", list: "array", np.ndarray: "array"}
    return {"source": "test", "dtype": kinds.get(type(value), "number"), "shape": []}


@pytest.fixture
def begin():
    return Run


@pytest.fixture
def count_shots():
    """Counts the events that `Run.shots` made, having checked that none is lost or doubled."""

    def count(run):
        data = run["primary"].read()
        numbers = np.arange(data.sizes["time"])
        np.testing.assert_array_equal(data["number"], numbers)
        np.testing.assert_array_equal(data["mask"], np.outer(numbers / 7, np.ones(4)))
        return len(numbers)

    return count


@pytest.fixture(scope="module")
def shared_store(tmp_path_factory):
    with open_store(tmp_path_factory.mktemp("store")) as store:
        yield store


@pytest.fixture
def python():
    """Starts a script in another process, where `Run` and `open_store` are at hand."""
    children = []

    def start(script, *args, under=()):
        prelude = (
            "import runpy, sys, time\nfrom focal_orch import open_store\n"
            f"Run = runpy.run_path({__file__!r})['Run']\n"
        )
        command = [
            *under,
            sys.executable,
            "-uc",
            prelude + textwrap.dedent(script),
            *map(str, args),
        ]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        children.append(subprocess.Popen(command, text=True, **pipes))
        return children[-1]

    yield start
    for child in children:
        with child:
            child.kill()
