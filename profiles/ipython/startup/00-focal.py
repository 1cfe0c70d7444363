"""A RunEngine, a store, a bench and the plans, at the prompt.

    ipython --profile-dir=profiles/ipython

FOCAL_BENCH names a bench file or a simulated bench, and FOCAL_STORE a folder or a Tiled server.
"""

# ruff: noqa: F401  (the imports are for the prompt)
import atexit
import logging
import os

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
from bluesky import RunEngine
from databroker import Broker
from databroker.queries import Key, TimeRange

from focal_orch import open_store, recover_hessian, views
from focal_orch.devices import load_bench, simulated_bench
from focal_orch.hessian import compare, expected_loss, tolerances
from focal_orch.live import Broadcast, Progress
from focal_orch.plans import characterise, focal, reoptimise, resume, scan_modes, survey

RE = RunEngine()
# Bluesky logs a traceback even for RE.abort(). A real error is raised as well, so none is hidden.
logging.getLogger("bluesky").addFilter(lambda record: record.msg != "Run aborted")

store = open_store(os.environ.get("FOCAL_STORE") or "focal-runs")
atexit.register(store.close)
RE.subscribe(store)
RE.scan_id_source = store.next_scan_id
db = Broker(store.catalog)

RE.subscribe(Progress())
if (_address := os.environ.get("FOCAL_ADDRESS") or "127.0.0.1:5588") != "off":
    try:
        RE.subscribe(Broadcast(_address))  # for `focal watch`
    except OSError as _error:
        print(f"Going on unwatched: {_error}")

_name = os.environ.get("FOCAL_BENCH") or "shg"
bench = load_bench(_name) if _name.endswith(".py") else simulated_bench(_name)
detectors, controls = bench.detectors, bench.controls

_budget = "" if "evaluations" in bench.options else "evaluations=30_000, "
print(f"""
Bench: {_name if _name.endswith(".py") else f"simulated {_name}"}. {store}. Try:
    RE(focal(detectors, controls, {_budget}**bench.options))
    recover_hessian(db[-1])
    %matplotlib
    views.plot_spectrum(db[-1])
""")
