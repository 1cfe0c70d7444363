"""A RunEngine, a store, a bench and the plans, at the prompt.

    ipython --profile-dir=profiles/ipython

FOCAL_BENCH names a bench file or a simulated bench, and FOCAL_STORE a folder or a Tiled server.
"""

# ruff: noqa: F401  (the imports are for the prompt)
import os

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
from databroker import Broker
from databroker.queries import Key, TimeRange

from focal_orch import open_store, recover_hessian, views
from focal_orch.devices import load_bench, simulated_bench
from focal_orch.hessian import compare, expected_loss, tolerances
from focal_orch.lab import open_lab
from focal_orch.plans import characterise, focal, lock, reoptimise, resume, scan_modes, survey

_name = os.environ.get("FOCAL_BENCH") or "shg"
lab = open_lab(_name)
RE, store, bench = lab.RE, lab.store, lab.bench
db = Broker(store.catalog)
detectors, controls = bench.detectors, bench.controls

_budget = "" if "evaluations" in bench.options else "evaluations=30_000, "
print(f"""
Bench: {_name if _name.endswith(".py") else f"simulated {_name}"}. {store}. Try:
    RE(focal(detectors, controls, {_budget}**bench.options))
    recover_hessian(db[-1])
    %matplotlib
    views.plot_spectrum(db[-1])
""")
