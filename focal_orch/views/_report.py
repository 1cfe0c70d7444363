"""A run as one HTML page, and a result's main picture for a notebook."""

import base64
import io
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure

from focal_orch.hessian import HessianResult
from focal_orch.views._account import Picture, Section
from focal_orch.views._answer import search_account
from focal_orch.views._files import FilePath, replacing
from focal_orch.views._night import night_account
from focal_orch.views._provenance import methods, provenance, when
from focal_orch.views._scripts import script_account
from focal_orch.views._subject import NothingToShow, Subject


def write_report(run: Any, path: FilePath, *, spectrum: Any = None) -> Path:
    """Write a run's answer, plots, provenance and methods as one self-contained HTML page.

    The run may be of any of our plans. A `Focal` or a bare result gives the parts that it can.
    With the laser's `spectrum`, as for `plot_pulse`, a search's page also shows the pulse.
    """
    subject, path = Subject.of(run), Path(path)
    if subject.kind == "search":
        account = search_account(subject, spectrum)
    else:
        account = (night_account if subject.kind == "lock" else script_account)(subject)
    sections = [account, *account.sections]
    if subject.run:
        sections.append(provenance(subject.chain))
    if account.sections or account.pictures:
        sections.append(Section(title="Methods", sentences=[methods(subject, account)]))
    page = {"subject": subject, "account": account, "sections": sections}
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = files(__package__).joinpath("_report.html").read_text(encoding="utf-8")
    text = environment.from_string(template).render(page, image=_image, when=when)
    with replacing(path) as partial_file:
        partial_file.write_text(text, encoding="utf-8", errors="replace")
    return path


def main_picture(result: HessianResult) -> str:
    """The first of its report, as HTML. It is a PNG, as some viewers of notebooks hide an SVG."""
    sections = search_account(Subject(result)).sections
    images = (_image(picture, "png") for section in sections for picture in section.pictures)
    return str(next(filter(None, images), ""))


def _image(picture: Picture, kind: str = "svg") -> Markup | None:
    figure, file = Figure(figsize=picture.inches, layout="compressed"), io.BytesIO()
    # The browser sets an SVG's text, so it can show scripts that Matplotlib's font lacks.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        try:
            picture.draw(figure)
        except NothingToShow:
            return None
        figure.savefig(file, format=kind, dpi=200, metadata={"Date": None})
    data = base64.b64encode(file.getvalue()).decode()
    return Markup('<img alt="{}" width="{:.0f}" src="data:image/{};base64,{}">').format(
        picture.caption, 100 * picture.inches[0], kind.replace("svg", "svg+xml"), data
    )
