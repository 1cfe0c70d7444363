"""Scans as beamlines, spreadsheets and optimisers save them."""

import json
import os
import random
import sys
import zipfile

import h5py
import numpy as np
import pytest
import yaml

from focal_orch._tables import WhichScanError, read_log
from scan_files import (
    COUNTS,
    MONITOR,
    SPEC_HEADER,
    TILT,
    WRITERS,
    nexus_entry,
    records,
    spec_scan,
    workbook,
    xopt_dump,
)
from seeds import SEED

SLOW, FAST = (axis.ravel() for axis in np.mgrid[:3, :7])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan"  # With no extension, only its content tells the format.


@pytest.fixture
def file(path):
    with h5py.File(path, "w", locking=False) as opened:
        yield opened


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


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_is_known_by_its_content(path, kind):
    WRITERS[kind](path)
    check(read(path))


@pytest.mark.parametrize("between", ["#C Scan resumed at 3 4 5\n", "@A1 1 2 3\n", "\n"])
def test_spec_rows_may_have_other_lines_between_them(path, between):
    path.write_text(spec_scan(between=between))
    check(read(path))


@pytest.mark.parametrize(
    ("command", "columns", "moved"),
    [
        ("ascan  tth -1 1  20 1", {"Two Theta": TILT, "H": TILT**3}, ["Two Theta"]),
        ("dscan th -1 1 20 1", {"Pt_No": np.arange(21), "theta": TILT}, ["theta"]),
        ("a2scan  th -1 1  tth -2 2  20 1", {"th": TILT, "tth": 2 * TILT}, ["th"]),
        ("mesh  a 0 6 6  b 0 2 2  1", {"A x": FAST, "B x": SLOW, "H": TILT}, ["A x", "B x"]),
        ("hklscan  1 1  0 0  -1 1  20 1", {"H": 1 + SLOW / 1e5, "K": 0 * TILT, "L": TILT}, ["L"]),
        ("hklmesh  K 0 6 6  L 0 2 2  1", {"H": TILT, "K": FAST, "L": SLOW}, ["K", "L"]),
        ("ascan  h -1 1  20 1", {"Height": TILT, "H": 1 + TILT / 99}, ["Height"]),
        ("ascan  h -1 3  40 1", {"Height": TILT, "H": 1 + TILT / 99}, ["Height"]),  # stopped early
        ("dscan  mono -1 1  20 1", {"Angle": TILT + 9, "Mono": 5000 + 40 * TILT}, ["Angle"]),
        ("ascan  th 5 25  20 1", {"Pt No": np.arange(21), "Theta": np.arange(5, 26)}, ["Theta"]),
        ("a2scan  th -1 3  tth -2 6  40 1", {"th": TILT, "tth": 2 * TILT}, ["th"]),
        ("mesh  a 0 6 6  b 0 9 9  1", {"A x": FAST, "B x": SLOW}, ["A x", "B x"]),
        ("Escan -1 1 20 1", {"Energy": TILT, "mono": -TILT}, ["Energy"]),
        ("ascan  sample 0 20  20 1", {"sample": np.arange(21)[::-1]}, ["sample"]),
        ("scan(num=21)\n#MD motors = ('m1',)", {"Epoch": np.arange(21), "m1": TILT}, ["m1"]),
        ("tune()", {"Epoch": np.arange(21), "m1": TILT, "m1_user_setpoint": TILT}, ["m1"]),
    ],
)
def test_a_spec_command_names_the_controls(path, command, columns, moved):
    path.write_text(spec_scan(f"7  {command}", columns | {"ic1": MONITOR, "counts": COUNTS}))
    log = read(path)
    check(log, **{name: columns[name] for name in moved})
    assert ("tth (moved with th" in log.notes[-1]) == ("a2scan" in command)


@pytest.mark.parametrize(
    ("command", "first"),
    [
        ("timescan 1", {"Time": TILT + 1}),
        ("raster 3 7", {"y": SLOW, "x": FAST}),
        ("ascan  h 0 50  20 1", {"H": TILT}),
    ],
)
def test_a_spec_scan_with_no_sure_motor_asks(path, command, first):
    path.write_text(spec_scan(f"1 {command}", first | {"ic1": MONITOR, "counts": COUNTS}))
    with pytest.raises(ValueError, match=r"--controls, from .*ic1"):
        read(path)
    check(read(path, controls=list(first)), **first)


def test_spec_labels_may_repeat_or_have_one_space_between_them(path):
    columns = {"tilt": TILT, "counts": COUNTS, "again": COUNTS, "I0": MONITOR}
    path.write_text(spec_scan(columns=columns, gap=" ").replace("again", "counts"))
    check(read(path))
    path.write_text(spec_scan(columns=columns).replace("I0", "counts"))
    with pytest.raises(ValueError, match="more than one"):
        read(path)
    path.write_text(spec_scan(columns=columns).replace("  again", ""))
    with pytest.raises(ValueError, match="line 8: 4 values under the 3 labels"):
        read(path)


def test_a_spec_row_that_was_cut_short_is_a_bad_shot(path):
    path.write_text(spec_scan().rstrip() + "\n1.1 21 90")
    np.testing.assert_array_equal(read(path).values, [*COUNTS, np.nan])


def test_spec_scans_are_listed_and_never_pooled(path):
    aborted = "#S 3  ascan  tl 0 1  5 1\n#L tilt  counts\n#C Scan aborted after 0 points.\n"
    path.write_text(spec_scan() + aborted)
    check(read(path))
    height = spec_scan("2  ascan  height 7 9  20 1", {"height": TILT + 8, "counts": COUNTS})
    again = spec_scan(columns={"tilt": -TILT, "counts": COUNTS})
    path.write_text(spec_scan() + height + aborted + SPEC_HEADER + again)
    for scan, names in (None, "1.1 2 1.2"), ("1", "1.1 1.2"), ("9", "1.1 2 3 1.2"):
        with pytest.raises(WhichScanError) as asked:
            read(path, scan=scan)
        assert [line.split()[0] for line in asked.value.listing.splitlines()] == names.split()
    check(read(path, scan="2"), height=TILT + 8)
    check(read(path, scan="1.2"), tilt=-TILT)
    with pytest.raises(ValueError, match="scan 3 has no points"):
        read(path, scan="3")


def test_nexus_gives_the_signal_the_axes_and_the_units(file):
    data = nexus_entry(file)
    data.create_dataset("frames", (21, 10**5, 10**5), "u2", chunks=(1, 100, 100))
    data["lost"], data["loop"] = h5py.ExternalLink("gone.h5", "/x"), h5py.SoftLink("loop")
    data["up"] = file["entry"]
    check(log := read(file, None))
    assert (log.units, log.signal_name) == (["deg"], "counts")
    check(read(file, controls=["monitor"]), monitor=MONITOR)
    with pytest.raises(ValueError, match=r"frames is an image .* \(21, 100000, 100000\)"):
        read(file, "frames")


@pytest.mark.parametrize("as_fields", [False, True])
def test_nexus_values_are_offset_and_then_scaled(file, as_fields):
    data = nexus_entry(file, tilt=np.arange(21))
    if as_fields:
        data.update(tilt_offset=-10, tilt_scaling_factor=[0.1], scaling_factor=0.5)
    else:
        data["tilt"].attrs.update(offset=-10, scaling_factor=0.1)
        data["counts"].attrs["scaling_factor"] = 0.5
    data["counts"][:] = 2 * COUNTS
    check(read(file))


def test_a_transformations_offset_is_not_added(file):
    nexus_entry(file)["tilt"].attrs["offset"] = [1, 2, 3]
    check(read(file))


@pytest.mark.parametrize("axis", [FAST, SLOW, TILT * np.cos(9 * TILT)])
def test_a_nexus_path_with_a_coordinate_beyond_its_axes_asks(file, axis):
    data = nexus_entry(file, tilt=axis)
    data["y"], data.attrs["y_indices"] = FAST + SLOW, 0
    with pytest.raises(ValueError, match="--controls, from tilt, monitor, y"):
        read(file)


def test_another_scale_for_a_nexus_axis_is_listed_as_left_out(file):
    data = nexus_entry(file)
    data["q"], data.attrs["q_indices"] = np.sin(TILT), 0
    check(log := read(file))
    assert log.notes[-1] == "Left out, as the file does not name them as motors: monitor, q."


def test_nexus_entries_are_scans(file, monkeypatch):
    nexus_entry(file, "entry1")
    nexus_entry(file, "entry2", TILT + 8)
    with pytest.raises(WhichScanError, match="2 scans"):
        read(file)
    for scan in "2", "entry2", "entry2/data":
        check(read(file, scan=scan), tilt=TILT + 8)
    monkeypatch.setattr("focal_orch._tables._hdf5.MAX_OBJECTS", 15)
    with pytest.raises(ValueError, match="over 15 groups"):
        read(file, scan="2")
    check(read(file, scan="entry1"))


@pytest.mark.parametrize(
    "attributes",
    [
        {".": {"signal": "z", "axes": ["b", "a"]}},
        {".": {"signal": [b"z"], "axes": ["a", "b"], "a_indices": 1, "b_indices": [0]}},
        {"z": {"signal": 1, "axes": "b:a"}},
        {"z": {"signal": "1", "axes": np.bytes_("[b,a]")}},
    ],
)
def test_a_square_mesh_keeps_its_axes_apart(file, attributes):
    b, edges = np.arange(4.0), np.arange(5.0) + 9.5
    file["a"], file["b"], file["z"] = edges, b, 100 * b[:, None] + np.arange(10, 14)
    for name, values in attributes.items():
        file[name].attrs.update(values)
    log = read(file, None)
    columns = dict(zip(log.names, log.points.T, strict=True))
    assert len(log.values) == 16
    np.testing.assert_array_equal(log.values, 100 * columns["b"] + columns["a"])


def test_a_mesh_without_stated_axes_goes_by_their_lengths(file):
    file["counts"], file["x"], file["y"] = COUNTS.reshape(3, 7), np.arange(7), np.arange(3)
    check(read(file), x=FAST, y=SLOW)
    file["square"] = np.eye(7)
    with pytest.raises(ValueError, match="without a sure axis"):
        read(file, "square")


def test_the_oldest_nexus_marks_the_axis_itself(file):
    file["counts"], file["tilt"], file["q"] = COUNTS, TILT, np.sin(TILT)
    file["tilt"].attrs.update(axis=1, primary=1)
    file["q"].attrs["axis"] = file["counts"].attrs["signal"] = 1
    check(read(file, None))


@pytest.mark.parametrize(
    "datasets",
    [
        {"counts": COUNTS[:, None], "tilt": TILT, "spectra": np.ones((21, 99)), "gain": 3},
        {"a/detectors/counts": COUNTS, "a/detectors/ic1": MONITOR, "a/motors/tilt": TILT},
        {"counts": COUNTS, "tilt": TILT, "tilt_offset": 3},  # Only NeXus says what this means.
        {"scan1/counts": COUNTS, "scan1/tilt": TILT, "scan2/height": TILT**3},
        {"table": np.rec.fromarrays([TILT, COUNTS, [b"ok"] * 21], names="tilt,counts,note")},
    ],
)
def test_plain_hdf5_goes_by_names(file, datasets):
    file.update(datasets)
    check(read(file))


def test_only_links_to_whole_files_are_followed(file, tmp_path):
    with h5py.File(tmp_path / "detector.h5", "w") as other:
        other["sum"] = COUNTS
    file["tilt"], file["counts"] = TILT, h5py.ExternalLink("detector.h5", "/sum")
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
    file["pipe"], file["indirect"] = h5py.ExternalLink("pipe", "/"), h5py.SoftLink("/pipe/x")
    layout = h5py.VirtualLayout((21,), float)
    layout[:] = h5py.VirtualSource("gone.h5", "x", (21,))
    file.create_virtual_dataset("virtual", layout)
    check(read(file))
    with pytest.raises(ValueError, match=r"arrays: counts, tilt\. Virtual"):
        read(file, "virtual")


def test_a_missing_axis_is_not_replaced_by_a_monitor(file):
    del nexus_entry(file).parent["sample/tilt"]
    with pytest.raises(ValueError, match="--controls, from monitor"):
        read(file)


def test_damaged_attributes_do_not_hang_the_reader(path):
    WRITERS["nexus"](path)
    raw = path.read_bytes()
    first = raw.index(b"GCOL") + 16
    path.write_bytes(raw[:first] + bytes(16) + raw[first + 16 :])
    with pytest.raises(ValueError, match="cannot be read as HDF5"):
        read(path)


@pytest.mark.parametrize(("shape", "chunks"), [((10**12,), (100,)), ((21,), (10**8,))])
def test_a_huge_dataset_is_refused_unread(file, shape, chunks):
    file.create_dataset("counts", shape, "f8", chunks=chunks, maxshape=(None,))
    with pytest.raises(ValueError, match="the limit"):
        read(file)


@pytest.mark.parametrize("dump", [json.dumps, yaml.safe_dump])
@pytest.mark.parametrize(
    "tree",
    [
        records(),
        {"tilt": TILT.tolist(), "counts": COUNTS.tolist(), "bounds": [-1, 1]},
        {"columns": ["tilt", "counts"], "data": np.c_[TILT, COUNTS].tolist()},
        {"keys": ["tilt"], "params": TILT[:, None].tolist(), "counts": COUNTS.tolist()},
        xopt_dump() | {"generator": {"data": xopt_dump()["data"]}},
    ],
)
def test_a_dump_may_hold_records_or_columns(path, dump, tree):
    path.write_text(dump(tree))
    check(read(path))


def test_a_dump_gives_its_objective_and_its_sense(path):
    for goal in "MINIMIZE", "MAXIMIZE":
        path.write_text(yaml.safe_dump(xopt_dump(goal)))
        check(log := read(path, None))
        assert log.minimize == (goal == "MINIMIZE")


def test_runs_in_one_table_are_pooled_only_on_request(path):
    path.write_text(json.dumps([shot | {"run": k} for k in (0, 1) for shot in records()]))
    with pytest.raises(ValueError, match=r"several runs.* column run.*--controls, from tilt"):
        read(path)
    log = read(path, controls=["tilt"])
    assert len(log.values) == 42 and "pools several runs" in log.notes[-1]
    path.write_text(json.dumps([shot | {"run": 1} for shot in records()]))
    check(log := read(path))
    assert log.notes[-1].endswith("delta, run.")


def test_a_signal_with_no_column_beside_it_is_refused(path):
    path.write_text(json.dumps({"params": [TILT.tolist()] * 2, "counts": COUNTS.tolist()}))
    with pytest.raises(ValueError, match="no other column as long as counts"):
        read(path)


def test_yaml_runs_no_code(path, tmp_path):
    tag = f"hook: !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']\n"
    path.write_text(tag + yaml.safe_dump(xopt_dump()), "utf-8")
    check(read(path))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("header", ['{"gain":3}', "Settings:\n  gain: 3\nData:"])
def test_a_table_under_such_a_header_is_still_a_table(path, header):
    np.savetxt(path, np.c_[TILT, COUNTS], " %g %g", header=f"{header}\n tilt counts", comments="")
    check(read(path))


def test_sheets_are_scans(path):
    workbook(path, "Before", "After")
    with pytest.raises(WhichScanError, match="2 scans"):
        read(path)
    check(log := read(path, scan="After"))
    assert log.units == ["deg"]


ALIASES = "a0: &a0 [1, 2, 3]\n" + "".join(
    f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}, *a{k}]\n" for k in range(40)
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\(\.xls\).*as CSV"),
        (b"\x80\x04}.", "a pickle"),
        ({"mimetype": "application/vnd.oasis.opendocument.spreadsheet"}, r"\(\.ods\).*as CSV"),
        ({"xl/workbook.xml": 51_000_000}, "over 50 MB"),
        (b"vocs:\n  variables: {x: [0, 1]}", "is YAML .*as CSV"),
        (ALIASES.encode(), "limit"),
        (b"a: " + b"[" * 500, "limit"),
        (b"[" * 100_000 + b"]", "cannot be read as JSON"),
    ],
    ids=["xls", "pickle", "ods", "zip bomb", "settings", "alias bomb", "deep YAML", "deep JSON"],
)
def test_what_is_not_read_is_refused_by_name(path, content, message):
    if isinstance(content, dict):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, text in content.items():
                archive.writestr(name, bytes(text) if isinstance(text, int) else text)
    else:
        path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(path)


@pytest.mark.parametrize(("kind", "megabytes"), [("json", 50), ("workbook", 50), ("spec", 500)])
def test_a_file_over_its_limit_is_refused(path, kind, megabytes):
    WRITERS[kind](path)
    os.truncate(path, megabytes * 10**6 + 1)
    with pytest.raises(ValueError, match=f"over {megabytes} MB"):
        read(path)


@pytest.mark.parametrize(
    ("kind", "module", "package"),
    [("nexus", "h5py", "h5py"), ("workbook", "openpyxl", "openpyxl"), ("yaml", "yaml", "PyYAML")],
)
def test_a_missing_library_is_named(path, monkeypatch, kind, module, package):
    WRITERS[kind](path)
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, "focal_orch._tables._hdf5", raising=False)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        read(path)


def damaged(raw, chance):
    at, size = chance.randrange(len(raw)), chance.choice([1, 1, 2, 8, 60])
    other = chance.randrange(len(raw))
    marks = [b"\n", b"#S", b"#L ", b"\\", b"[", b"{}", b": ", b"- ", b"nan", b"1e999", b"*a", b'"']
    patch = chance.choice([b"", chance.randbytes(size), raw[other:][:size], chance.choice(marks)])
    return raw[:at] + patch + chance.choice([raw[at + len(patch) :]] * 3 + [raw[at + size :], b""])


@pytest.mark.parametrize("tries", [40, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_damaged_file_is_read_or_refused_in_our_own_words(path, kind, tries):
    WRITERS[kind](path)
    whole, chance = path.read_bytes(), random.Random(SEED + tries)
    for _ in range(tries):
        path.write_bytes(damaged(whole, chance))
        try:
            log = read(path)
        except ValueError as refusal:
            assert str(path) in str(refusal)
        else:
            assert log.points.shape == (len(log.values), len(log.names))
