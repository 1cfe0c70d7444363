"""One scan over a peak, saved as each kind of file that `focal fit` reads."""

import json

import h5py
import numpy as np
import openpyxl
import yaml

from designs import scattered
from focal_orch._tables import read_log

TILT = np.linspace(-1, 1, 21).round(3)
COUNTS = (5e4 * np.exp(-((TILT - 0.1) ** 2) / 0.245) + 100 + 30 * scattered(21)).round()
MONITOR = (9000 + 90 * scattered(42)[21:]).round()
SLOW, FAST = (axis.ravel() for axis in np.mgrid[:3, :7])
SPEC_HEADER = "#F a.dat\n#E 1767600000\n#O0 Two Theta  tilt\n#o0 tth tl\n\n"


def read(source, signal="counts", **keywords):
    if isinstance(source, h5py.File):
        source.flush()
        source = source.filename
    return read_log(source, signal, **keywords)


def check(log, **controls):
    controls = controls or {"tilt": TILT}
    assert log.names == list(controls)
    np.testing.assert_allclose(log.points.T, list(controls.values()), atol=1e-12)
    np.testing.assert_array_equal(log.values, COUNTS)


def spec_scan(command="1  ascan  tl -1 1  20 1", columns=None, between="", gap="  "):
    columns = columns or {"tilt": TILT, "Epoch": np.arange(21), "I zero": MONITOR, "counts": COUNTS}
    rows = [" ".join(f"{x:g}" for x in row) for row in zip(*columns.values(), strict=True)]
    head = f"#S {command}\n#T 1  (Seconds)\n#G0 0 0 1 4\n#Q 0 0 2\n#P0 1.5 20\n#N {len(columns)}\n"
    return f"{head}#L {gap.join(columns)}\n" + "".join(f"{row}\n{between}" for row in rows) + "\n"


def nexus_entry(file, name="entry", tilt=TILT):
    entry = file.create_group(name)
    entry.attrs.update(NX_class="NXentry", default="data")
    data = entry.create_group("data")
    data.attrs.update(NX_class=np.bytes_("NXdata"), signal="counts", axes=np.array([b"tilt"]))
    entry["instrument/diode/counts"], entry["sample/tilt"] = COUNTS, tilt
    entry["sample/tilt"].attrs["units"] = np.bytes_("deg")
    data["counts"], data["monitor"] = entry["instrument/diode/counts"], MONITOR
    data["tilt"] = h5py.SoftLink(f"/{name}/sample/tilt")
    return data


def xopt_dump(goal="MAXIMIZE"):
    columns = {"counts": COUNTS, "other": MONITOR, "tilt": TILT}
    data = {name: {str(k): x for k, x in enumerate(c.tolist())} for name, c in columns.items()}
    return {"data": data, "vocs": {"variables": {"tilt": [-1, 1]}, "objectives": {"counts": goal}}}


def records():
    shots = zip(TILT.tolist(), COUNTS.tolist(), MONITOR.tolist(), strict=True)
    return [{"counts": y, "params": {"tilt": x}, "clock": {"delta": m}} for x, y, m in shots]


def workbook(path, *titles):
    book = openpyxl.Workbook()
    book.active.append(["Only a note"])
    for title in titles or ["Scan"]:
        sheet = book.create_sheet(title)
        for row in ["Monday, again"], [], ["tilt (deg)", "counts"], *zip(TILT, COUNTS, strict=True):
            sheet.append(row)
    book.save(path)


def _nexus(path):
    with h5py.File(path, "w") as file:
        nexus_entry(file)


WRITERS = {
    "spec": lambda path: path.write_text(SPEC_HEADER + spec_scan(between="@A 1 2\\\n 3 4 5 6\n")),
    "nexus": _nexus,
    "workbook": workbook,
    "yaml": lambda path: path.write_text(yaml.safe_dump(xopt_dump())),
    "json": lambda path: path.write_text(json.dumps(xopt_dump(), indent=1, sort_keys=True)),
    "json lines": lambda path: path.write_text("\n".join(map(json.dumps, records()))),
}
