"""What the report and the exports say of a run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from focal_orch._runs import StoredRun
from focal_orch.hessian._display import Table
from focal_orch.views._style import axes


class Picture(NamedTuple):
    caption: str
    draw: Callable[[Figure], Any]
    inches: tuple[float, float] = (5.2, 4.4)


@dataclass(kw_only=True)
class Section:
    title: str = ""
    sentences: Sequence[str] = ()
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)


@dataclass
class Account(Section):
    """A verdict, the section that the page leads with, and any that follow."""

    verdict: str
    good: bool = False
    notes: list[str] = field(default_factory=list)
    headlines: dict[str, str] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    runs: list[StoredRun] = field(default_factory=list)
    #: For the exports: single values, and tables as their columns.
    values: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, dict[str, Any]] = field(default_factory=dict)


def plotted(caption: str, plot: Callable[..., Any], *first: Any, **options: Any) -> Picture:
    """Of a function that takes axes after its `first` arguments."""
    return Picture(caption, lambda figure: plot(*first, axes(figure.subplots()), **options))
