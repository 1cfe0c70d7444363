import numpy as np
import pytest
from bluesky import RunEngine
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp

from focal_orch.devices import Sequencer, simulated_bench
from seeds import SEED


def fly(player, detector, table):
    def plan():
        yield from bps.declare_stream(detector, name="primary", collect=True)
        yield from bps.prepare(player, table, wait=True)
        for step in bps.kickoff, bps.complete:
            for device in dict.fromkeys([detector, player]):
                yield from step(device, wait=True)
        yield from bps.collect(detector, name="primary")

    pages = []
    RunEngine(context_managers=[])(
        bpp.run_wrapper(plan()), lambda name, doc: name == "event_page" and pages.append(doc)
    )
    return pages[0]


def test_it_flies_in_anyone_s_plan():
    shaper = Sequencer(lambda table: table.sum(axis=1), n=2, capacity=3)
    page = fly(shaper, shaper, [[1, 2], [3, 4]])
    assert page["data"] == {"shaper_signal": [3, 7]}
    assert shaper.read()["shaper"]["value"] == [3, 4] and not list(shaper.collect_pages())


@pytest.mark.parametrize(
    "table", [[1, 2], [[1, 2, 3]], [[1, 2]] * 4, [[1, np.nan]], np.zeros((0, 2))]
)
def test_it_refuses_a_table_that_it_cannot_play(table):
    with pytest.raises(ValueError, match="shaper takes"):
        Sequencer(pytest.fail, n=2, capacity=3).prepare(table)


@pytest.mark.parametrize("keywords", [{"n": 0}, {"capacity": 10**6}, {"period": -1}])
def test_bad_arguments_are_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        Sequencer(print, **keywords)


@pytest.mark.parametrize("name", ["shg", "rubidium", "ellipse"])
def test_a_simulated_bench_reads_the_same_in_a_burst(name):
    model = {"n": 8, "seed": SEED, "phase_noise": 0, "unsettled": 0.3, "backlash": 0.1, "shots": 2}
    single, bursts = simulated_bench(name, **model), simulated_bench(name, burst=5, **model)
    table, readings = np.random.default_rng(SEED).uniform(0, 3, (5, 8)), []
    for row in table:
        single.slm.set(row).wait()
        single.photodiode.trigger().wait()
        readings.append(single.photodiode.read()["photodiode"]["value"])
    page = fly(bursts.slm, bursts.photodiode, table)
    np.testing.assert_allclose(page["data"]["photodiode"], readings)
