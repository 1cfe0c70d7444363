"""What `_bluesky` and `_ophyd` take for granted, each point alone and with no plan of ours."""

import asyncio
import contextlib
from importlib.metadata import version
from types import SimpleNamespace

import pytest
import zmq
from bluesky import Msg
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.callbacks.buffer import BufferingWrapper
from bluesky.callbacks.zmq import Publisher
from bluesky.run_engine import call_in_bluesky_event_loop
from bluesky.suspenders import SuspendBoolLow
from bluesky.utils import FailedStatus, NoReplayAllowed, RunEngineInterrupted
from bluesky_tiled_plugins import TiledWriter
from event_model import DocumentNames, EventModelValidationError, schema_validators
from ophyd import Device, Signal, SoftPositioner
from ophyd.sim import SynSignal
from ophyd.status import Status

from focal_orch import _bluesky, _ophyd
from focal_orch.live._proxy import StoppableProxy


@contextlib.contextmanager
def relied_on(ours, library="bluesky"):
    try:
        yield
    except Exception as error:
        pytest.fail(
            f"{library} {version(library)} has changed what {ours.__module__}.{ours.__name__} "
            f"relies on, so mend that: {error!r}"
        )


def suspend(RE, wait=lambda: asyncio.sleep(0), **plans):
    RE.request_suspend(wait, **plans)
    yield from bps.sleep(10)  # The suspension cuts it short.


class Held:
    """A device that notes why it is paused, and forbids the replay."""

    def __init__(self, RE):
        self.RE, self.calls = RE, []

    def pause(self):
        self.calls.append("pause" if _bluesky.is_pausing(self.RE) else "suspension")
        raise NoReplayAllowed

    def resume(self):
        self.calls.append("resume")


def test_a_plan_can_find_its_run_engine(RE):
    def plan():
        assert (yield from _bluesky.find_run_engine()) is RE

    with relied_on(_bluesky.find_run_engine):
        RE(plan())
        assert not RE.suspenders


def test_a_device_can_tell_a_pause_from_a_suspension_and_forbid_the_replay(RE):
    def plan():
        yield Msg("null", held)
        yield from bps.pause()
        yield from suspend(RE)

    held, messages = Held(RE), []
    RE.msg_hook = lambda msg: messages.append(msg.command)
    with relied_on(_bluesky.is_pausing):
        with pytest.raises(RunEngineInterrupted):
            RE(plan())
        RE.resume()
        assert held.calls == ["pause", "resume", "suspension", "resume"]
        assert (messages.count("null"), messages.count("sleep")) == (1, 1)


def test_a_suspender_that_trips_in_a_pause_is_overheard(RE):
    laser, heard = Signal(name="laser", value=1), []
    RE.install_suspender(suspender := SuspendBoolLow(laser, pre_plan="before", post_plan="after"))
    with pytest.raises(RunEngineInterrupted):
        RE(bps.pause())
    with relied_on(_bluesky.overhearing):
        with _bluesky.overhearing(RE, lambda wait, **plans: heard.append((wait, plans))):
            laser.put(0)
            call_in_bluesky_event_loop(asyncio.sleep(0))
        ((wait, plans),) = heard
        assert (plans["pre_plan"], plans["post_plan"], suspender.RE) == ("before", "after", RE)
    with relied_on(_bluesky.tripped):
        assert _bluesky.tripped(RE) == [wait]
        laser.put(1)
        assert not _bluesky.tripped(RE)
        call_in_bluesky_event_loop(wait(), timeout=10)


def test_a_monitor_can_begin_with_no_message_while_an_event_is_open(RE, lab):
    def plan():
        yield Msg("create", name="primary")
        yield Msg("read", lab.diode)
        begun = _bluesky.monitor(_bluesky.newest_run(RE), signal, "aside")
        yield Msg("wait_for", None, [lambda: begun])
        signal.put(7)
        assert lab.events["aside"][-1] == {"signal": 7}
        yield Msg("save")

    signal = Signal(name="signal")
    with relied_on(_bluesky.monitor):
        RE(bpp.run_wrapper(plan()))
        assert lab.events["primary"] == [{"diode": 0}]
        assert _bluesky.newest_run(RE) is None


def test_a_group_s_statuses_can_be_looked_up(RE, lab):
    def plan():
        status = yield Msg("trigger", lab.diode, group="a")
        assert (_bluesky.statuses(RE, "a"), _bluesky.statuses(RE, "b")) == ([status], [])

    with relied_on(_bluesky.statuses):
        RE(plan())


def test_a_move_can_be_checked_after_all_wrappers(RE, lab):
    def plan(value):
        with _bluesky.unaltered(RE, Msg("set", lab.knobs, [1, 2], group="a")):
            yield Msg("set", lab.knobs, value, group="a")

    with relied_on(_bluesky.unaltered):
        RE(plan([1, 2]))
        with pytest.raises(_bluesky.AlteredMove):
            RE(plan([1, 3]))
        assert lab.knobs.value == [1, 2]


def test_a_camera_s_documents_can_be_collected(RE, lab):
    async def collect():
        return [asset async for asset in _bluesky.asset_documents(lab.diode)]

    lab.diode.collect_asset_docs = lambda: [("datum", {})]
    with relied_on(_bluesky.asset_documents):
        assert call_in_bluesky_event_loop(collect()) == [("datum", {})]


def test_a_broken_suspension_can_be_finished(RE, lab):
    lab.diode.faults[1] = stalled = Status()
    held, post_plan = Held(RE), [Msg("null")]

    async def fail_meanwhile():
        stalled.set_exception(TimeoutError())
        await asyncio.sleep(0.02)

    def plan():
        yield Msg("null", held)
        yield Msg("trigger", lab.diode)
        with pytest.raises(FailedStatus) as caught:
            yield from suspend(RE, fail_meanwhile, post_plan=post_plan)
        assert _bluesky.failed_status(caught.value) is stalled
        wait, resume_devices, owed, last = _bluesky.rest_of_suspension(caught.value)
        assert (wait, owed) == (fail_meanwhile, post_plan)
        assert held.calls == ["suspension"] and not RE.rewindable
        yield resume_devices
        yield last
        assert held.calls == ["suspension", "resume"] and RE.rewindable

    with relied_on(_bluesky.rest_of_suspension):
        RE(plan())


def test_a_wait_times_out_with_a_known_error(RE, lab):
    def plan():
        yield Msg("trigger", lab.diode, group="a")
        with pytest.raises(_bluesky.TimedOut):
            yield Msg("wait", group="a", timeout=0.001)

    lab.diode.faults[1] = Status()
    with relied_on(_bluesky.TimedOut):
        RE(plan())


def test_a_failed_read_shows_whose_it_was(RE, lab):
    lab.diode.value, devices = OSError(), [lab.knobs, lab.diode]
    with relied_on(_bluesky.raised_by):
        with pytest.raises(OSError) as caught:
            RE([Msg("read", *devices)])
        assert _bluesky.raised_by(caught.value, devices) == [lab.diode]


def test_a_double_is_read_in_the_place_of_its_device(RE, lab):
    class Seven(_bluesky.Double):
        describe = lab.diode.describe

        def read(self):
            return {"diode": {"value": 7.0, "timestamp": 0.0}}

    def plan():
        answer = yield Msg("declare_stream", None, lab.diode, lab.knobs, name="primary")
        assert list(_bluesky.declared_keys(answer, lab.diode)) == ["diode"]
        for diode in Seven(lab.diode), lab.diode:
            yield Msg("create", name="primary")
            yield Msg("read", diode, lab.knobs)
            yield Msg("save")

    with relied_on(_bluesky.Double):
        RE(bpp.run_wrapper(plan()))
        assert lab.column("diode") == [7, 0]


def test_an_abort_logs_no_traceback(RE, caplog, monkeypatch):
    monkeypatch.setattr(RE.log.logger, "filters", [])
    with relied_on(_bluesky.hide_abort_tracebacks):
        _bluesky.hide_abort_tracebacks()
        with pytest.raises(RunEngineInterrupted):
            RE(bps.pause())
        RE.abort()
        assert not [record for record in caplog.records if record.exc_info]


def test_the_proxy_serves_a_socket_that_is_already_bound():
    with relied_on(StoppableProxy), zmq.Context() as zmqs, zmqs.socket(zmq.PUB) as outlet:
        port = outlet.bind_to_random_port("tcp://127.0.0.1")
        with contextlib.closing(StoppableProxy(outlet)) as proxy:
            assert str(proxy.out_port).endswith(str(port))
            with contextlib.closing(Publisher(str(proxy.in_port), serializer=bytes)) as publisher:
                proxy.meet(publisher)
            proxy.stop()
            proxy.start()  # It returns at once.


def test_ophyd_shows_whether_a_device_is_staged():
    device = Device(name="device")
    with relied_on(_ophyd.is_staged, "ophyd"):
        assert not _ophyd.is_staged(device)
        device.stage()
        assert _ophyd.is_staged(device)


def test_ophyd_shows_that_it_is_not_through_with_a_finished_move():
    class Motor(SoftPositioner):
        def _setup_move(self, position, status):
            status.add_callback(lambda _: seen.append(_ophyd.is_tidying_up(self)))
            seen.append(_ophyd.is_tidying_up(self))
            super()._setup_move(position, status)

    motor, seen = Motor(name="motor"), []
    with relied_on(_ophyd.is_tidying_up, "ophyd"):
        motor.move(1)
        assert [*seen, _ophyd.is_tidying_up(motor)] == [False, True, False]


def test_a_tiled_writer_shows_which_arrays_it_puts_in_its_tables(RE):
    def largest_in_table(callback):
        token = RE.subscribe(callback)
        try:
            return _bluesky.largest_in_table(RE)
        finally:
            RE.unsubscribe(token)

    client = SimpleNamespace(include_data_sources=lambda: client)
    buffered = BufferingWrapper(writer := TiledWriter(client))
    with relied_on(_bluesky.largest_in_table):
        assert largest_in_table(writer) == 16
        assert largest_in_table(writer.__call__) == 16
        assert largest_in_table(buffered) == 16
        buffered.shutdown()
        assert not largest_in_table(TiledWriter(client, max_array_size=0))
        assert not largest_in_table(lambda name, document: None)


def test_ophyd_s_own_triggers_do_nothing():
    with relied_on(_ophyd.has_idle_trigger, "ophyd"):
        for device in Device(name="device"), Signal(name="signal"):
            assert _ophyd.has_idle_trigger(device)
            device.trigger().wait(1)
        assert not _ophyd.has_idle_trigger(SynSignal(name="signal"))


def test_ophyd_async_shows_whether_a_signal_is_derived(RE):
    def double(raw: float) -> float:
        return 2 * raw

    core = pytest.importorskip("ophyd_async.core")
    with relied_on(_ophyd.is_derived, "ophyd-async"):
        assert not _ophyd.is_derived(raw := core.soft_signal_rw(float))
        assert _ophyd.is_derived(core.derived_signal_r(double, raw=raw))


def test_ophyd_async_shows_what_a_detector_is_prepared_with(RE, tmp_path):
    core, sim = pytest.importorskip("ophyd_async.core"), pytest.importorskip("ophyd_async.sim")
    paths = core.StaticPathProvider(core.UUIDFilenameProvider(), tmp_path)
    camera, settings = sim.SimBlobDetector(paths, name="camera"), core.TriggerInfo(livetime=0.001)
    call_in_bluesky_event_loop(camera.connect())
    with relied_on(_ophyd.preparation, "ophyd-async"):
        assert call_in_bluesky_event_loop(_ophyd.preparation(camera)) is None
        RE(bps.prepare(camera, settings, wait=True))
        assert call_in_bluesky_event_loop(_ophyd.preparation(camera)).livetime == 0.001
        RE(bpp.pchain(bps.trigger(camera, wait=True), bps.unstage(camera, wait=True)))
        assert call_in_bluesky_event_loop(_ophyd.preparation(camera)) is None


def test_ophyd_async_shows_whether_a_device_is_mocked(RE):
    motor = pytest.importorskip("ophyd_async.sim").SimMotor(name="motor")
    with relied_on(_ophyd.is_mocked, "ophyd-async"):
        assert not _ophyd.is_mocked(motor)
        call_in_bluesky_event_loop(motor.connect(mock=True))
        assert _ophyd.is_mocked(motor)


def test_one_object_s_pages_can_fill_a_stream_with_their_own_times(RE, lab):
    class Flyer:
        name, parent, describe_collect = "flyer", None, lab.diode.describe
        kickoff = complete = staticmethod(lab.diode.trigger)
        read = describe = dict

        def collect_pages(self):
            yield {"data": {"diode": [7.0, 8.0]}, "timestamps": {"diode": [0.0, 0.0]}}

    def plan():
        run, other = _bluesky.newest_run(RE), Flyer()
        yield Msg("declare_stream", None, lab.diode, source, name="primary")
        _bluesky.collect_from(run, source, "primary", lambda: [1.0, 2.0])
        yield Msg("kickoff", other)
        _bluesky.forget_kickoffs(run, [other])
        other.describe_collect = lambda: pytest.fail("It was collected at the end")
        yield Msg("collect", source, name="primary")

    source = Flyer()
    with relied_on(_bluesky.collect_from):
        RE(bpp.run_wrapper(plan()))
        assert lab.column("diode") == [7, 8] and lab.pages[0]["time"] == [1, 2]


def test_an_event_is_validated_only_if_its_fields_are_new(RE, lab, monkeypatch):
    def plan():
        yield Msg("declare_stream", None, lab.diode, name="primary")
        _bluesky.validate_once(_bluesky.newest_run(RE), "primary")
        for _ in range(3):
            yield from bps.trigger_and_read([lab.diode])
        lab.diode.read = lambda: {"other": {"value": 0.0, "timestamp": 0.0}}
        yield from bps.trigger_and_read([lab.diode])

    checked = []
    monkeypatch.setitem(
        schema_validators, DocumentNames.event, SimpleNamespace(validate=checked.append)
    )
    with relied_on(_bluesky.validate_once):
        with pytest.raises((KeyError, EventModelValidationError)):
            RE(bpp.run_wrapper(plan()))
        assert [event["seq_num"] for event in checked] == [1, 4]
