"""A lab's bench file."""

import codecs
import inspect
import runpy
import sys
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bluesky.protocols import Movable, Readable
from bluesky.run_engine import call_in_bluesky_event_loop, get_bluesky_event_loop

from focal_orch._bluesky import collects, plays_tables
from focal_orch._extras import require
from focal_orch._ophyd import is_mocked
from focal_orch._tables import FilePath, local_path

_EXTRAS = {"caproto": "epics", "ophyd_async": "async", "aioca": "async", "slmsuite": "slmsuite"}


@dataclass(eq=False)
class Bench:
    """What a plan needs: `focal(bench.detectors, bench.controls, **bench.options)`."""

    detectors: list[Any]
    controls: Any
    options: dict[str, Any]


def load_bench(path: FilePath, *, timeout: float = 10.0) -> Bench:
    """Run a Python file that sets `detectors`, `controls` and, optionally, `options`.

    Its devices are connected, within `timeout` seconds each. ophyd-async devices connect on the
    RunEngine's loop, so make the RunEngine first.
    """
    names = _run(local_path(path))
    for name in ("detectors", "controls"):
        if names.get(name) is None or not _listed(names[name]):
            raise ValueError(f"{path} must set `{name}` to a device, or a list of devices")
    detectors, controls = _listed(names["detectors"]), _listed(names["controls"])
    for role, devices, protocol, flies in (
        ("detector", detectors, Readable, collects),
        ("control", controls, Movable, plays_tables),
    ):
        for device in devices:
            if not (
                (isinstance(device, protocol) or flies(device)) and getattr(device, "name", None)
            ):
                raise ValueError(
                    f"{path}: a {role} must be a {protocol.__name__} device with a name, "
                    f"not {device!r}"
                )
    if not isinstance(options := names.get("options", {}), dict):
        raise ValueError(f"{path}: `options` must be a dict of the plan's keywords")
    for device in (*controls, *detectors):
        _connect(device, timeout)
    several = isinstance(names["controls"], list | tuple)
    return Bench(detectors, controls if several else controls[0], options)


def _listed(devices: Any) -> list[Any]:
    return list(devices) if isinstance(devices, list | tuple) else [devices]


def _run(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no bench file {path}")
    if path.read_bytes().startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise ValueError(f"{path} is in UTF-16, which Python cannot run. Save it as UTF-8")
    file = path.resolve()
    # A driver may lie beside it, but must not shadow a library.
    if added := str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    try:
        return runpy.run_path(str(file))
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name in _EXTRAS:
            require(error.name, _EXTRAS[error.name])
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(file)]
        raise ValueError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from error
    finally:
        if added:
            sys.path.remove(str(file.parent))


def _connect(device: Any, timeout: float) -> None:
    is_async = inspect.iscoroutinefunction(getattr(device, "connect", None))
    if is_async and get_bluesky_event_loop() is None:
        raise ValueError(f"{device.name} is an ophyd-async device: make a RunEngine first")
    try:
        if is_async:
            # Connecting again would put a device that the file mocked on the network.
            if not is_mocked(device):
                call_in_bluesky_event_loop(device.connect(timeout=timeout))
        elif hasattr(device, "wait_for_connection"):
            device.wait_for_connection(timeout=timeout)
    except Exception as error:
        cause = " ".join(str(error).split())
        raise ConnectionError(
            f"{device.name} did not connect: {cause}. "
            "An IOC on another machine must be listed in EPICS_CA_ADDR_LIST"
        ) from error
