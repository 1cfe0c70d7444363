"""What is wrong with a figure's layout, by its geometry."""

from itertools import combinations

import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from focal_orch import views

SIZES = pytest.mark.parametrize("inches", [(3.4, 3.4), (7, 4.5)], ids=["3.4 in", "7 in"])


def texts(figure):
    """Those that are drawn: not the labels of ticks beyond an axis's ends."""
    drawn, draw = [], Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            drawn.append((text, Text.get_window_extent(text, renderer).padded(-1)))

    figure.draw_without_rendering()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.draw_without_rendering()
    return list(dict(drawn).items())


def flaws(figure):
    boxes, page = texts(figure), figure.bbox
    frames = [ax for outer in figure.axes for ax in (outer, *outer.child_axes)]
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in frames))]
    keys = [(legend, legend.get_window_extent()) for legend in legends]
    found = [f"{it} is cut off" for it, box in boxes + keys if beyond(box, page)]
    found += [f"a legend covers {ax}" for _, box in keys for ax in frames if box.overlaps(ax.bbox)]
    found += [f"{a} meets {b}" for (a, p), (b, q) in combinations(boxes, 2) if p.overlaps(q)]
    return found + [f"{text} is tiny" for text, _ in boxes if text.get_fontsize() < 4.5]


def beyond(box, page):
    return Bbox.union([box, page]).bounds != pytest.approx(page.bounds, abs=0.5)


def drawn(plot, source, inches, layout="constrained"):
    figure = Figure(figsize=inches, layout=layout)
    plot(source, figure if plot is views.corner_plot else figure.subplots())
    return figure
