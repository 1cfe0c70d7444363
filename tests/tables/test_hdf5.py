"""Scans in NeXus and in plain HDF5."""

import os

import h5py
import numpy as np
import pytest

from focal_orch._tables import WhichScanError
from scan_files import (
    COUNTS,
    FAST,
    MONITOR,
    SLOW,
    TILT,
    WRITERS,
    check,
    nexus_entry,
    read,
)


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
