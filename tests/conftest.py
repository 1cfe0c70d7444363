import gc
import os
import signal

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Channel Access broadcasts by default. This must come before anything imports ophyd.
os.environ.update(
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
    FOCAL_ADDRESS="off",
    MPLBACKEND="Agg",
    OPENBLAS_NUM_THREADS="1",  # seeded fits round differently with more
)


def pytest_collection_finish():
    # The collector would otherwise keep walking through all that the libraries have built.
    gc.freeze()
    gc.set_threshold(20_000)
