import numpy as np
import pytest

from focal_orch.devices import SLM, Calibration
from seeds import SEED

PIXEL = np.arange(640)
NM = 730 + 0.15 * PIXEL + 3e-5 * PIXEL**2
POLYNOMIAL = [730, 0.15, 3e-5]


def levels(x, **calibration):
    written = []
    SLM(written.append, n=len(x), calibration=Calibration(**calibration)).set(x).wait(5)
    return written[0]


def recorded(**calibration):
    slm = SLM(print, calibration=Calibration(**calibration))
    assert slm.read_configuration().keys() == slm.describe_configuration().keys()
    return {key: reading["value"] for key, reading in slm.read_configuration().items()}


@pytest.fixture
def file(tmp_path):
    def write(heading, rows, separator=","):
        lines = [heading, *(separator.join(f"{value:.9g}" for value in row) for row in rows)]
        (tmp_path / "table.txt").write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / "table.txt"

    return write


def test_every_form_of_wavelength_calibration_agrees(file):
    pairs = np.column_stack([PIXEL, NM])
    expected = pytest.approx(NM.reshape(80, 8).mean(axis=1))
    assert recorded(polynomial=POLYNOMIAL)["slm_wavelengths"] == expected
    for given in (NM, pairs[[600, 40, 300, 100]], pairs + np.array([1, 0])):
        assert recorded(wavelengths=given)["slm_wavelengths"] == expected
    swapped = file("Wavelength (µm),Pixel", pairs[::100, ::-1] * [1e-3, 1])
    assert recorded(wavelengths=swapped)["slm_wavelengths"] == expected


@pytest.mark.parametrize("heading", ["", "Grey\tDrive", "Gray level\tLUT value"])
def test_a_lut_divides_one_turn_among_its_grey_levels(file, heading):
    lut = file(heading, [(grey, 100 + 7 * grey) for grey in range(256)], "\t")
    x = np.array([0, 10, 255, 255.8, 256 + 3]) * 2 * np.pi / 256
    assert list(levels(x, drive=lut)[::128]) == [100, 170, 1885, 100, 121]


@pytest.mark.parametrize(
    ("unit", "turn"),
    [
        *((unit, 2 * np.pi) for unit in ("rad", "0-2pi", "0 to 2π rad")),
        *[("deg", 360), ("0-360 deg", 360), ("waves", 1), ("π", 2), ("2pi", 1)],
        ("mrad", 2000 * np.pi),
    ],
)
def test_phase_units_come_from_the_heading(file, unit, turn):
    table = file(f"drive,phase ({unit})", [(0, turn), (4000, 0)])
    assert levels([np.pi / 2], drive=table)[0] == 3000


@pytest.mark.parametrize(("heading", "turn"), [("Phase (rad)", 2 * np.pi), ("Shift (waves)", 1)])
def test_grey_levels_beside_a_phase_are_the_drive(file, heading, turn):
    rows = np.array([(grey, turn * grey / 200) for grey in range(256)])
    assert levels([np.pi], drive=file(f"Gray level,{heading}", rows))[0] == 100
    assert levels([np.pi], drive=file(f"{heading},Grey", rows[:, ::-1]))[0] == 100


@pytest.mark.parametrize(
    "rows",
    [
        [(grey, grey / 30) for grey in range(256)],
        [(grey, grey / 200) for grey in range(128)],
        [(grey, grey / 8) for grey in range(0, 60, 4)],
        [(780, grey, grey / 30) for grey in range(256)],
        [(volts / 2, (volts / 4) ** 2 + 0.1) for volts in range(11)],
        [(volts, 2 * np.pi * (volts / 10) ** 2) for volts in range(11)],
    ],
    ids=["grey, rad", "grey, waves", "few greys", "nm first", "5 V, rad", "10 V, one turn"],
)
def test_a_drive_table_that_looks_reversed_needs_headings(file, rows):
    with pytest.raises(ValueError, match=r"order of the columns.*other way round"):
        levels([1], drive=file("", rows), polynomial=POLYNOMIAL)


def test_headings_settle_the_order(file):
    rows = [(grey, grey / 32) for grey in range(256)]
    assert levels([np.pi], drive=file("grey,voltage (V)", rows))[0] == pytest.approx(4)
    assert levels([2], drive=file("Grey level  Phase shift", rows, " "))[0] == 64


def test_repeated_rows_and_units_in_cells(tmp_path):
    (tmp_path / "drive.txt").write_text(
        "0 V\t0°\n2 V\t180°\n2 V\t180°\n8 V\t360°", encoding="utf-8"
    )
    assert levels([np.pi / 2], drive=tmp_path / "drive.txt")[0] == pytest.approx(1)


def test_a_correction_in_grey_levels_is_not_taken_for_radians(file):
    with pytest.raises(ValueError, match="not in grey levels"):
        levels([0], correction=file("pixel,gray level", np.column_stack([PIXEL, PIXEL // 4])))


def test_volts_are_not_rounded():
    assert levels([1.0], drive=[(0, 0), (8, 5)])[0] == 0.625


def test_one_table_is_rescaled_to_each_pixels_wavelength():
    drive = levels([3.0], drive=[(0, 0), (8, 4000)], drive_wavelength=780, polynomial=POLYNOMIAL)
    assert drive / 500 * 780 / NM == pytest.approx(3, abs=0.002)


def test_tables_at_several_wavelengths_follow_a_dispersive_crystal():
    def phase(drive, nm):
        return 11 * (1 - drive / 4095) ** 1.5 * (780 / nm) ** 1.6

    rows = [(nm, phase(d, nm), d) for nm in (840, 780, 725) for d in range(0, 4096, 15)]
    x = np.random.default_rng(SEED).uniform(0.1, 6.2, 640)
    drive = levels(x - 4 * np.pi, drive=rows, polynomial=POLYNOMIAL)
    assert phase(drive, NM) == pytest.approx(x, abs=0.01)


def test_a_table_short_of_a_turn_warns_and_gives_the_nearest_phase():
    with pytest.warns(UserWarning, match="spans only 5.00 rad"):
        drive = levels([1, 5.3, 6.0, 0], drive=[(0, 0), (5, 500)])
    assert list(drive[::160]) == [100, 500, 0, 0]


def test_the_correction_is_added_by_pixel_or_by_wavelength(file):
    expected = levels(1 + (NM - 700) / 100)
    assert np.array_equal(levels([1], correction=(NM - 700) / 100), expected)
    table = file("nm,rad", [(900, 2), (700, 0)])
    assert np.array_equal(levels([1], correction=table, polynomial=POLYNOMIAL), expected)


def test_the_record_alone_rebuilds_the_calibration(benches):
    files = {
        part: benches / "calibration" / f"{part}.csv"
        for part in ("wavelengths", "drive", "correction")
    }
    record, x = recorded(**files), np.linspace(0, 9, 80)
    rebuilt = {
        "wavelengths": record["slm_pixel_nm"],
        "correction": record["slm_correction"],
        "drive": np.transpose([record[f"slm_drive_{part}"] for part in ("nm", "phase", "value")]),
    }
    assert np.array_equal(levels(x, **rebuilt), levels(x, **files))
    assert record["slm_drive_file"] == str(files["drive"])


@pytest.mark.parametrize(
    ("calibration", "message"),
    [
        ({"polynomial": POLYNOMIAL[::-1]}, "constant term"),
        ({"polynomial": POLYNOMIAL, "wavelengths": NM}, "not both"),
        ({"wavelengths": [(0, 0.73), (600, 0.83)]}, "0.73 nm is not a wavelength"),
        ({"wavelengths": [(0, 730), (900, 830)]}, "line 2: pixel 900"),
        (
            {"wavelengths": [(p, NM[p] + 9 * (p == 300)) for p in range(0, 640, 100)]},
            "line 4.*typo",
        ),
        ({"drive": [(0, 0), (4, 10), (3, 20), (7, 30)]}, "line 3: phase 3 follows 4"),
        ({"drive": [(0, 0), (360, 255)]}, "degrees"),
        ({"drive": [(grey, 900) for grey in range(256)]}, "never changes from 900"),
        ({"drive": [(740, 0, 0), (740, 7, 99), (800, 0, 5), (800, 7, 5)]}, "line 3: .*never"),
        ({"drive": [(0, 0), (1, 255)]}, "waves"),
        ({"drive": [(0, 0), (7, np.nan)]}, "line 2: expected a finite"),
        ({"drive": [(0, 0), (7, 255)], "drive_wavelength": 780}, "needs wavelengths"),
        ({"drive": [(780, 0, 0), (800, 0, 0), (780, 7, 9)]}, "rows together"),
        ({"correction": np.ones(512)}, "each of 640 pixels"),
    ],
)
def test_mistakes_are_named(calibration, message):
    with pytest.raises(ValueError, match=message):
        recorded(**calibration)
