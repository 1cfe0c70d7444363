"""Tables that are neither spectra nor calibrations, such as a log of shots."""

import subprocess
import sys

import numpy as np
import pytest

from focal_orch._tables import parse_table, read_table


def parse(text):
    return parse_table(text.splitlines(), "log")


@pytest.mark.parametrize(
    "text",
    [
        "time,tilt (deg),note,power [mW]\n2026-03-01 10:00:00,1.5,ok,7\n2026-03-01 10:00:01,2,,8",
        "Monday\n\nWhen;tilt;power\n;deg;mW\n01.03.2026 10:00;1,5;7\n;;\n01.03.2026 10:01;2;8",
        "time tilt / deg power / mW\n2026-03-01 10:00:00 1.5 7\n2026-03-01 10:00:01 2 8",
        '# who tilt power\n"A B" 1.5 deg 7 mW\n"C D" 2 deg 8 mW',
        "tilt (deg),power (mW),note\n1.5,7,first\n2,8,42",
        "day,tilt (deg),power (mW)\n3 May 2026 10:00,1.5,7\n4 May 2026 10:00,2,8\nTotal,3.5,15",
        '"tilt\n(deg)",note,power (mW)\n1.5,"two\nlines",7\n2,a 2" lens,8',
    ],
)
def test_names_and_units_keep_to_their_columns(text):
    table = parse(text)
    assert (table.names, table.units) == (["tilt", "power"], ["deg", "mW"])
    assert [list(table.column(i)) for i in (0, 1)] == [[1.5, 2], [7, 8]]


def test_brackets_that_number_the_columns_are_no_units():
    table = parse("x[0],x[1],signal\n1,2,3\n4,5,6")
    assert (table.names, table.units) == (["x[0]", "x[1]", "signal"], ["", "", ""])


def test_gaps_are_nan_only_on_request():
    table = parse("a,b,y\n1,2,\n2,3,4\n3,4,#N/A\n4,5,6\n5,6,nan")
    assert np.array_equal(
        table.column(2, gaps=True), [np.nan, 4, np.nan, 6, np.nan], equal_nan=True
    )
    with pytest.raises(ValueError, match=r"line 2: .*empty cell"):
        table.column(2)


def test_a_first_row_in_an_odd_form_is_not_taken_for_headings():
    with pytest.raises(ValueError, match=r"line 2: .*'\(2.0\)'"):
        parse("a,b,y\n(2.0),2,3\n1,3,4\n2,4,5").column(0)


def test_lines_may_differ_in_encoding(tmp_path):
    (tmp_path / "log.csv").write_bytes("Höhe,y\n1,2\n".encode() + "3,4,Zoë".encode("cp1252"))
    assert read_table(tmp_path / "log.csv").names == ["Höhe", "y"]


def test_limits_can_be_raised(tmp_path):
    np.savetxt(tmp_path / "wide.txt", np.eye(3, 200))
    assert len(read_table(tmp_path / "wide.txt", max_columns=200).names) == 200


def test_reading_a_table_needs_no_devices():
    script = "import sys, focal_orch._tables; sys.exit('ophyd' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
