"""What a FOCAL run stores, and reading it back from any catalog's run."""

from focal_orch._runs._history import (
    History,
    checkpoint,
    final_result,
    generations,
    read_history,
    stored_result,
)
from focal_orch._runs._objective import same_signal, signal_name
from focal_orch._runs._schema import (
    FORMAT,
    KEY,
    entry_of,
    result_fields,
    user_metadata,
    wavelengths,
)
from focal_orch._runs._stored import StoredRun

__all__ = [
    "FORMAT",
    "KEY",
    "History",
    "StoredRun",
    "checkpoint",
    "entry_of",
    "final_result",
    "generations",
    "read_history",
    "result_fields",
    "same_signal",
    "signal_name",
    "stored_result",
    "user_metadata",
    "wavelengths",
]
