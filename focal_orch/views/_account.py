"""What the report and the exports say of a run that has no Hessian of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from focal_orch._runs import StoredRun
from focal_orch._space import Array
from focal_orch.hessian._display import Table

Picture = tuple[str, Callable[[Figure], Any], tuple[float, float]]  # caption, drawing and inches


@dataclass
class Account:
    runs: list[StoredRun]
    verdict: str
    good: bool = False
    notes: list[str] = field(default_factory=list)
    headlines: dict[str, str] = field(default_factory=dict)
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    #: For the exports: single values, and tables as their columns.
    values: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, dict[str, Any]] = field(default_factory=dict)


def setting_table(
    caption: str, setting: Array, names: Sequence[str] | None, units: Sequence[str] | None
) -> Table:
    values = np.ravel(setting)
    labels = names or [f"control {i}" for i in range(len(values))]
    rows = zip(labels, map("{:.6g}".format, values), units or [""] * len(values), strict=True)
    return Table(caption, list(rows), right=[1])
