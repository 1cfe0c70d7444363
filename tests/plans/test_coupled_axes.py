"""Controls that share their motors."""

import contextlib
import itertools
import threading
import time
from typing import TypedDict

import numpy as np
import pytest
from bluesky.run_engine import call_in_bluesky_event_loop
from bluesky.utils import RunEngineInterrupted
from ophyd import Component, PseudoPositioner, PseudoSingle, SoftPositioner
from ophyd.pseudopos import pseudo_position_argument, real_position_argument
from ophyd.sim import SynAxis, SynSignal

from focal_orch.plans import characterise, focal, reoptimise, scan_modes
from seeds import SEED

BRIEF = {"evaluations": 12, "survey": 0, "seed": SEED + 1}


class Jack(SoftPositioner):
    """Takes a moment to arrive, so that a second move would cut the first short."""

    def _setup_move(self, position, status):
        threading.Timer(0.001, super()._setup_move, (position, status)).start()


class Table(PseudoPositioner):
    height = Component(PseudoSingle, limits=(-2, 3))
    pitch = Component(PseudoSingle, limits=(-1, 1.5))
    roll = Component(PseudoSingle)
    a = Component(Jack)
    b = Component(Jack)
    c = Component(Jack)

    @pseudo_position_argument
    def forward(self, p):
        return self.RealPosition(p.height, p.height + p.pitch, p.height + p.roll)

    @real_position_argument
    def inverse(self, r):
        return self.PseudoPosition(r.a, r.b - r.a, r.c - r.a)


@pytest.fixture
def table():
    table = Table(name="table")
    for jack, position in zip(table.real_positioners, [0.1, 0.3, 0.6], strict=True):
        jack.move(position)
    return table


def light(*axes):
    """A bowl with the Hessian diag(2, 4, ...), about 0.2 on each axis."""
    weights = np.arange(1, len(axes) + 1)
    return SynSignal(lambda: 5 - weights @ [(a.position - 0.2) ** 2 for a in axes], name="light")


def assert_reached(lab, *names):
    assert not any(lab.column("fault"))
    reached = np.transpose([lab.column(name) for name in names])
    np.testing.assert_allclose(reached, lab.column("setpoint"), atol=1e-12)


def test_sibling_axes_go_out_as_one_move_beside_other_motors(RE, lab, table):
    controls, moved = [table.pitch, SynAxis(name="lens"), table.height], []
    RE.msg_hook = lambda msg: msg.command == "set" and moved.append(msg.obj.name)
    RE(focal(light(*controls), controls, **BRIEF))
    assert_reached(lab, "table_pitch", "lens", "table_height")
    assert sorted(moved) == ["lens"] * 13 + ["table"] * 13
    assert table.roll.position == pytest.approx(0.5)


@pytest.mark.parametrize("more", [[], ["lens"]])
def test_a_whole_pseudo_positioner_has_the_limits_and_the_start_of_each_axis(RE, lab, table, more):
    controls = [table, *(SynAxis(name=name) for name in more)] if more else table
    RE(focal(light(*table.pseudo_positioners), controls, **BRIEF))
    assert_reached(lab, "table_height", "table_pitch", "table_roll", *more)
    settings = lab.start["focal"]["settings"]
    assert (settings["low"][:3], settings["high"][:3]) == ([-2, -1, None], [3, 1.5, None])
    assert settings["x0"][:3] == pytest.approx([0.1, 0.2, 0.5])


@pytest.mark.parametrize(
    ("parts", "cause"),
    [(["", "pitch"], "both table and its axis"), (["pitch", "b"], "table_pitch moves table_b")],
)
def test_controls_that_would_fight_are_refused(RE, table, parts, cause):
    controls = [getattr(table, part) if part else table for part in parts]
    with pytest.raises(ValueError, match=cause):
        RE(focal(light(table.pitch), controls, **BRIEF))


def test_a_pause_in_a_merged_move_loses_nothing(RE, lab, table):
    def pause_now_and_then(msg):
        if msg.command == "wait" and next(waits) % 5 == 0:
            RE.loop.create_task(RE._request_pause_coro())

    controls, waits, RE.msg_hook = (
        [table.height, table.pitch],
        itertools.count(),
        pause_now_and_then,
    )
    with pytest.raises(RunEngineInterrupted):
        RE(focal(light(*controls), controls, **BRIEF))
    while RE.state != "idle":
        with contextlib.suppress(RunEngineInterrupted):
            RE.resume()
    assert len(lab.events["primary"]) == 12
    assert_reached(lab, "table_height", "table_pitch")


def test_a_move_waits_until_ophyd_is_through_with_the_last(RE, lab, table):
    def dawdle(event):
        if threading.current_thread() is not RE._th:
            time.sleep(0.02)  # as when the RunEngine's thread holds the interpreter
        forget(event)

    forget, table._reset_sub = table._reset_sub, dawdle
    RE(focal(light(table.pitch), table, timeout=2, max_failures=1, **BRIEF))
    assert_reached(lab, "table_height", "table_pitch", "table_roll")


@pytest.mark.slow
def test_every_plan_takes_pseudo_axes(RE, table, store):
    devices = light(table.height, table.pitch), [table.height, table.pitch]
    found = {}

    def campaign():
        uid = yield from focal(*devices, evaluations=120, seed=SEED + 1)
        found.update((yield from scan_modes(store.catalog[uid], *devices, points=7, repeats=2)))
        found.update((yield from reoptimise(store.catalog[uid], *devices, x0=[0.3, 0.1])))
        found.update((yield from characterise(*devices, shots=10, max_wait=0.01)))

    RE(campaign())
    np.testing.assert_allclose(found["curvature"], [4, 2], rtol=0.05)
    np.testing.assert_allclose(found["optimum"], [0.2, 0.2], atol=0.02)
    assert found["signal"] == pytest.approx(5, abs=0.01)


def test_derived_signals_of_ophyd_async_take_turns(RE, lab):
    core = pytest.importorskip("ophyd_async.core")

    class Opening(TypedDict):
        centre: float
        gap: float

    class Blades(TypedDict):
        left: float
        right: float

    class Geometry(core.Transform):
        def raw_to_derived(self, *, left: float, right: float) -> Opening:
            return Opening(centre=(left + right) / 2, gap=right - left)

        def derived_to_raw(self, *, centre: float, gap: float) -> Blades:
            return Blades(left=centre - gap / 2, right=centre + gap / 2)

    class Slit(core.Device):
        def __init__(self):
            self.left, self.right = core.soft_signal_rw(float), core.soft_signal_rw(float)
            factory = core.DerivedSignalFactory(
                Geometry, self._move, left=self.left, right=self.right
            )
            self.centre = factory.derived_signal_rw(float, "centre")
            self.gap = factory.derived_signal_rw(float, "gap")
            super().__init__("slit")

        async def _move(self, opening: Opening) -> None:
            for name, position in Geometry().derived_to_raw(**opening).items():
                await getattr(self, name).set(position)

    slit = Slit()
    call_in_bluesky_event_loop(slit.connect())
    RE(focal([slit.left], [slit.centre, slit.gap], **BRIEF))
    assert_reached(lab, "slit-centre", "slit-gap")
