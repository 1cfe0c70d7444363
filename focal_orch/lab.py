"""The start-up lines of a profile or a script."""

import atexit
import contextlib
import os
from dataclasses import dataclass
from typing import Any, Self

from bluesky import RunEngine

from focal_orch._bluesky import hide_abort_tracebacks, new_run_engine
from focal_orch._runs import StoredRun
from focal_orch._signals import aborting_first
from focal_orch.devices import load_bench, simulated_bench
from focal_orch.live import Broadcast, Progress, _network
from focal_orch.plans._resume import safety_of_today
from focal_orch.store import Store, open_store

__all__ = ["Lab", "open_lab"]


@dataclass(frozen=True, eq=False)
class Lab:
    """What `open_lab` returns. It closes at the end of a `with` block, or when Python exits."""

    RE: RunEngine
    store: Store
    bench: Any
    _cleanup: contextlib.ExitStack

    def safety_for(self, run: Any) -> dict[str, Any]:
        """The keywords with which `resume` keeps to both the run's limits and today's bench."""
        return safety_of_today(self.bench.options, StoredRun(run).latest())

    def close(self) -> None:
        atexit.unregister(self.close)
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_lab(
    bench: str | os.PathLike[str] | None = None,
    store: str | os.PathLike[str] | None = None,
    *,
    n: int = 80,
    RE: RunEngine | None = None,
    progress: bool = True,
) -> Lab:
    """A bench, and a RunEngine that writes to a store and broadcasts for `focal watch`.

    Parameters
    ----------
    bench
        A bench file, or a simulated bench's name; by default, $FOCAL_BENCH or else ``"shg"``.
    store
        A folder or a Tiled server's URL; by default, $FOCAL_STORE or else ``"focal-runs"``.
    n
        A simulated bench's controls.
    RE
        A RunEngine of your own, in the place of a new one.
    progress
        Whether to show each search's progress.
    """
    # First, as asyncio devices connect on its loop.
    engine = new_run_engine() if RE is None else RE
    hide_abort_tracebacks()
    name = os.fspath(bench or os.environ.get("FOCAL_BENCH") or "shg")
    devices = load_bench(name) if name.lower().endswith(".py") else simulated_bench(name, n)
    with contextlib.ExitStack() as stack:
        runs = stack.enter_context(
            open_store(store or os.environ.get("FOCAL_STORE") or "focal-runs")
        )
        callbacks: list[Any] = [runs, Progress()] if progress else [runs]
        if (address := os.environ.get("FOCAL_ADDRESS") or _network.ADDRESS) != "off":
            try:
                callbacks.append(stack.enter_context(Broadcast(address)))
            except OSError as error:
                print(f"Going on unwatched: {error}")
        for callback in callbacks:
            stack.callback(engine.unsubscribe, engine.subscribe(callback))
        stack.callback(setattr, engine, "context_managers", engine.context_managers)
        engine.context_managers = [aborting_first, *engine.context_managers]
        stack.callback(setattr, engine, "scan_id_source", engine.scan_id_source)
        engine.scan_id_source = runs.next_scan_id
        lab = Lab(engine, runs, devices, stack.pop_all())
    atexit.register(lab.close)
    return lab
