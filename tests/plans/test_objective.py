"""A function as the objective: what it is called, and fitting a stored run with another."""

import copy
import math
from functools import partial
from operator import itemgetter

import numpy as np
import pytest
from ophyd import Signal, SoftPositioner
from ophyd.sim import SynSignal

from designs import miss
from focal_orch import recover_hessian
from focal_orch._runs import StoredRun, read_history, same_signal, signal_name
from focal_orch.devices import Sequencer
from focal_orch.plans import focal, lock, resume
from seeds import always, fresh, usually

HESSIAN = np.diag([2.0, 6.0])


def peak(point, centre=(0, 0)):
    return np.exp(-(np.square(np.subtract(point, centre)) @ [1.0, 3.0]))


class Bench:
    """Two motors. `near` peaks beside `light`, and `far` where a search for that never goes."""

    def __init__(self, RE):
        self.RE, self.rng, self.dark, self.shots = RE, np.random.default_rng(fresh()), set(), 0
        self.motors = [SoftPositioner(name=n, limits=(-2, 2), init_pos=0.3) for n in "xy"]
        self.detectors = [self.diode("light", 0), self.diode("near", 0.1), self.diode("far", 1.2)]
        self.detectors += [Signal(name="reference", value=2.0)]

    def diode(self, name, x):
        def read():
            self.shots += name == "light"
            if name == "light" and self.shots in self.dark:
                return math.nan
            return peak([m.position for m in self.motors], (x, 0)) + self.rng.normal(0, 0.003)

        return SynSignal(read, name=name)

    def run(self, plan=focal, *before, **keywords):
        documents = []
        made = plan(*before, self.detectors, self.motors, **{"objective": "light"} | keywords)
        self.RE(made, lambda *pair: documents.append(pair))
        return documents


@pytest.fixture
def bench(RE):
    return Bench(RE)


def ratio(readings, scale=1):
    return scale * readings["light"] / readings["reference"]


class Yield:
    def __call__(self, readings):
        return readings["light"]


def named(function, **attributes):
    for name, value in attributes.items():
        setattr(function, name, value)
    return function


KEY = "reference"


@pytest.mark.parametrize(
    ("objective", "name"),
    [
        (ratio, "ratio"),
        (partial(ratio, scale=2), "ratio"),
        (Yield(), "Yield"),
        (named(Yield(), name="SHG yield"), "SHG yield"),
        (named(lambda r: r["light"], __name__="SHG yield"), "SHG yield"),
        (lambda r: r["light"] / r["reference"], "f(light, reference)"),
        (partial(lambda r, scale: scale * r["light"] / r[KEY], scale=2), "f(light, reference)"),
        (lambda r: ratio(r), "f(light, near, far, reference)"),
        (itemgetter("light"), "f(light, near, far, reference)"),
    ],
)
def test_a_function_has_a_name_fit_for_an_axis(bench, objective, name):
    run = StoredRun(bench.run(objective=objective, evaluations=3))
    assert signal_name(run.entry) == name and run.entry["objective"] == f"{name}()"


def test_a_run_that_stored_python_s_name_is_shown_resumed_and_pooled(bench):
    old = copy.deepcopy(bench.run(objective=ratio, evaluations=40))
    old[0][1]["focal"]["objective"] = "<lambda>()"
    assert signal_name(StoredRun(old).entry) == "f(light, near, far, reference)"
    with pytest.raises(ValueError, match=r"the function f\(light, .*give it again"):
        bench.run(resume, old, evaluations=50)
    chain = old + bench.run(resume, old, objective=ratio, evaluations=50)
    other = bench.run(objective=ratio, evaluations=40)
    assert recover_hessian([chain, other]).evaluations == 90
    entries = [StoredRun(run).entry for run in (old, other, bench.run(evaluations=1))]
    assert same_signal(*entries[:2]) and not same_signal(entries[0], entries[2])


@usually
def test_a_run_is_fitted_again_for_another_signal(RE):
    documents = Bench(RE).run(evaluations=120)
    near = recover_hessian(documents, objective="near")
    dip = recover_hessian(documents, objective=lambda r: -r["near"] / r[KEY], maximize=False)
    always(near.evaluations == 120 and near.names == ("x", "y") and not dip.maximize, "the run's")
    assert near.trusted and miss(near.matrix, HESSIAN) < 0.1
    assert dip.trusted and miss(dip.matrix, HESSIAN / 2) < 0.1
    assert np.abs([near.optimum - [0.1, 0], dip.optimum - [0.1, 0]]).max() < 0.02


@usually
def test_a_peak_that_the_shots_do_not_surround_is_not_trusted(RE):
    documents = Bench(RE).run(evaluations=120)
    for objective in "far", lambda r: r["light"] / 1000 - (r["x"] - 1.2) ** 2 - r["y"] ** 2:
        result = recover_hessian(documents, objective=objective)
        assert not result.trusted
    assert "beyond_scan" in [finding.code for finding in result.findings]


def test_the_function_sees_a_chain_s_good_shots_as_the_plan_s_did(bench):
    live, again, bench.dark = [], [], {9, 45}

    def noting(seen, readings):
        seen.append(dict(readings))
        return ratio(readings)

    first = bench.run(objective=partial(noting, live), evaluations=40)
    chain = first + bench.run(resume, first, objective=partial(noting, live), evaluations=60)
    shots = read_history(chain, partial(noting, again)).shots
    assert again == [readings for readings in live if math.isfinite(readings["light"])]
    np.testing.assert_array_equal(shots.values, read_history(chain).shots.values)

    def fickle(readings):
        return math.inf if readings == again[20] else readings["near"] / (readings != again[21])

    result = recover_hessian(chain, objective=fickle)
    (note,) = (finding for finding in result.findings if finding.code == "bad_readings")
    assert result.evaluations == 60 and note.text.startswith("4 of")


def test_bursts_are_fitted_again_from_a_catalog(RE, store):
    shaper = Sequencer(peak, n=2, capacity=20)
    detectors = [shaper, Signal(name="reference", value=2.0)]
    (uid,) = RE(focal(detectors, shaper, x0=[0.3, 0.3], bounds=(-2, 2), evaluations=100))
    run = store.catalog[uid]
    half = recover_hessian(run, objective=lambda r: r["shaper_signal"] / r["reference"])
    assert miss(2 * half.matrix, recover_hessian(run, objective=shaper).matrix) < 1e-3


def test_a_climb_alone_is_fitted_as_anyone_s_shots(bench):
    result = recover_hessian(bench.run(evaluations=60, survey=0), objective="near")
    assert result.method == "fit" and result.evaluations == 60


def test_a_later_plan_takes_up_the_new_signal(bench):
    result = recover_hessian(bench.run(evaluations=120, bounds=(-1, 1)), objective="near")
    entry = StoredRun(bench.run(lock, result, objective=None, evaluations=2)).entry
    assert entry["objective"] == "near" and entry["settings"]["high"] == [1, 1]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"objective": lambda r: r["power"]}, "needs 'power', which run .* did not store.* light"),
        ({"objective": "power"}, "no field 'power'"),
        ({"objective": "setpoint"}, "one number for each"),
        ({"objective": lambda r: r["light"][3]}, "no number for any shot.*TypeError"),
        ({"objective": lambda r: math.nan}, "no shot has a finite value"),
        ({"objective": ratio, "method": "covariance"}, "no method"),
        ({"objective": ratio, "maximize": "no"}, "True or False"),
        ({"maximize": False}, "goes with an objective"),
    ],
)
def test_a_mistake_is_named(bench, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        recover_hessian(bench.run(evaluations=10), **keywords)
