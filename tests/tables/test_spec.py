"""Scans as SPEC saves them."""

import numpy as np
import pytest

from focal_orch._tables import WhichScanError
from scan_files import (
    COUNTS,
    FAST,
    MONITOR,
    SLOW,
    SPEC_HEADER,
    TILT,
    check,
    read,
    spec_scan,
)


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
