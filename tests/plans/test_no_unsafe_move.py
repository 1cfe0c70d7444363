"""Every plan, under random safety keywords, interruptions and resumes."""

import asyncio
import contextlib
import itertools
import re
from collections import defaultdict

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from ophyd import SoftPositioner
from ophyd.sim import SynSignal

from focal_orch import plans, recover_hessian
from focal_orch.plans import characterise, focal, lock, reoptimise, resume, scan_modes, survey
from seeds import fresh

NAMES = "xyz"
TRAVEL = 3.0
# About how many messages each plan sends here, which an interruption must fall among.
MESSAGES = {
    focal: 2000,
    survey: 2000,
    resume: 1000,
    characterise: 250,
    scan_modes: 1200,
    reoptimise: 300,
    lock: 1500,
}


class Motor(SoftPositioner):
    def read(self):
        return {self.name: {"value": self.position, "timestamp": 0.0}}

    def describe(self):
        return {self.name: {"source": "test", "dtype": "number", "shape": []}}


class Trial:
    """Three motors, whose peak often lies where they may not go, and a watch on all their moves."""

    def __init__(self, RE, rng):
        self.RE, self.rng, self.documents, self.broken = RE, rng, [], False
        start, peak = rng.uniform(-0.3, 0.3, 3), rng.uniform(-0.7, 0.7, 3)
        self.motors = [
            Motor(name=name, limits=(-TRAVEL, TRAVEL), init_pos=value)
            for name, value in zip(NAMES, start, strict=True)
        ]

        def light():
            signal = np.exp(-np.square(self.position - peak) @ [1, 2, 0.5])
            return np.nan if self.broken else signal + rng.normal(0, 0.003)

        heat = SynSignal(lambda: self.position[0] - start[0], name="heat")
        self.devices = [SynSignal(light, name="light"), heat], self.motors
        self.low, self.high = start - rng.uniform(0.2, 1.5, 3), start + rng.uniform(0.2, 1.5, 3)
        self.low[0], self.high[0] = (-TRAVEL, TRAVEL) if self.chance() else (self.low[0], 1)
        if self.chance():
            self.low[1] = self.high[1] = start[1]
        normal, edge = rng.normal(size=3), rng.uniform(0.3, 0.8)
        self.allowed = (lambda x: normal @ (x - start) < edge) if self.chance() else None
        self.limits = {"heat": (None, rng.uniform(0.2, 0.8))} if self.chance() else None
        self.parkings = ["stay", "start", "best", start.tolist(), {"z": start[2]}]
        self.max_move = rng.uniform(0.15, 0.6) if self.chance() else None
        self.approach = {"z": rng.choice([-0.05, 0.05])} if self.chance() else None
        self.moves = 0

    def chance(self):
        return self.rng.random() < 0.5

    @property
    def position(self):
        return np.array([motor.position for motor in self.motors])

    @property
    def bounds(self):
        return dict(zip(NAMES, zip(self.low, self.high, strict=True), strict=True))

    def run(self, plan, *before, **keywords):
        """Returns whether the plan got to its end."""
        RE, numbers, sent, jumps = self.RE, itertools.count(), defaultdict(dict), [0]
        kinds = ["none", "pause", "suspension", "abort", "halt", "fault"]
        kind, at = self.rng.choice(kinds), self.rng.integers(1, MESSAGES[plan])
        if plan is not characterise:
            keywords |= {"on_abort": self.parkings[self.rng.integers(len(self.parkings))]}

        def hook(msg):
            if msg.command == "set":
                sent[msg.kwargs["group"]][msg.obj.name] = msg.args[0]
                jumps.append(abs(msg.args[0] - msg.obj.position))
            if next(numbers) == at and kind != "none":
                if kind == "fault":
                    self.broken = True
                elif kind == "suspension":
                    RE.request_suspend(lambda: asyncio.sleep(0))
                else:
                    RE.loop.create_task(RE._request_pause_coro(False))

        RE.msg_hook, self.broken, documents = hook, False, []
        token = RE.subscribe(lambda *pair: documents.append(pair))
        try:
            with contextlib.suppress(RunEngineInterrupted):
                RE(
                    plan(
                        *before, *self.devices, objective="light", allowed=self.allowed, **keywords
                    )
                )
            if RE.state == "paused":
                {"pause": RE.resume, "abort": RE.abort, "halt": RE.halt}[kind]()
        except RuntimeError as error:
            assert re.match("Stopped|The lock stopped", str(error))
        except ValueError as error:
            assert not sent, "a refusal comes before the first move"
            assert plan in (scan_modes, reoptimise, lock), error
            assert re.search("no room along|too few shots|curvature|run-up", str(error)), error
        RE.unsubscribe(token)
        for setting in sent.values():
            for name, value in setting.items():
                assert self.bounds[name][0] <= value <= self.bounds[name][1], (plan, kind)
            if self.allowed and len(setting) == 3:
                assert self.allowed(np.array(list(setting.values()))), (plan, kind)
        assert max(jumps) <= (self.max_move or np.inf), (plan, kind)
        self.moves += len(sent)
        if plan in (focal, survey, resume):
            self.documents += documents
        elif self.limits and documents and plan is not characterise:
            keys = [doc["data_keys"] for name, doc in documents if doc.get("name") == "primary"]
            assert all("beyond_limits" in fields for fields in keys), "the limits were forgotten"
        return any("optimum" in doc.get("data", ()) for _, doc in documents)


def test_every_plan_is_tried():
    assert {plan.__name__ for plan in MESSAGES} == set(plans.__all__)


@pytest.mark.parametrize(
    "trial", [n if n < 3 else pytest.param(n, marks=pytest.mark.slow) for n in range(40)]
)
def test_no_forbidden_setting_reaches_a_device(RE, trial):
    rng = np.random.default_rng([fresh(), trial])
    lab = Trial(RE, rng)
    safe = {"bounds": lab.bounds, "limits": lab.limits, "max_move": lab.max_move}
    lab.run(characterise, shots=10, max_wait=1e-3, step=rng.uniform(0.1, 3), **safe)
    finished, safe["approach"] = False, lab.approach
    safe["x0"] = lab.parkings[3] if lab.approach else None  # which has room for a run-up
    while not lab.documents:
        finished = lab.run(survey if lab.chance() else focal, evaluations=200, **safe)
    for _ in range(30):
        if finished:
            break
        if lab.chance() and lab.high[2] > lab.parkings[3][2] + 0.1:  # The user thinks better of it.
            wider, lab.high[2] = lab.high[2], rng.uniform(lab.parkings[3][2] + 0.1, lab.high[2])
            count = len(lab.documents)
            finished = lab.run(resume, list(lab.documents), bounds={"z": lab.bounds["z"]})
            lab.high[2] = wider if len(lab.documents) == count else lab.high[2]
        else:
            finished = lab.run(resume, list(lab.documents))
    result = recover_hessian(lab.documents)
    ended = [doc["data"] for _, doc in lab.documents if "optimum" in doc.get("data", ())]
    for stored in ended[-1:]:
        np.testing.assert_array_equal(result.optimum, stored["optimum"])
    for plan, given in itertools.product([scan_modes, reoptimise], [lab.documents, result]):
        lab.run(plan, given, loss=rng.uniform(0.05, 2))
    lab.run(lock, result, evaluations=150)
    lab.documents.clear()
    lab.run(focal, evaluations=40, prior=result)
    assert lab.moves > 200
