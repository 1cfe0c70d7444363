import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from focal_orch.devices import read_spectrum

NM, COUNTS = [760, 770.5, 780.25, 790, 800], [-1.5, 900, 12345.75, 1200, 3]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("spectra") / "láser 1.txt"

    def read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding) if isinstance(text, str) else text)
        return [list(column) for column in read_spectrum(path, **options)]

    return read


def rows(template):
    return "".join(template.format(*pair) + "\n" for pair in zip(NM, COUNTS, strict=True))


@settings(max_examples=200)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    separator=st.sampled_from(["\t", ";", " ; ", ",", ", ", " ", "   ", "|"]),
    decimal=st.sampled_from(".,"),
    style=st.sampled_from(["", ".2f", ".6E", ",.2f"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n", "\n\n"]),
    above=st.sampled_from([[], ["Año 2026, 3 March", "Pixels: 5"], ["# µW", "5"]]),
    below=st.sampled_from([[], [">>>>>End<<<<<"], ["", "Saved at 10:30"]]),
    heading=st.booleans(),
    quoted=st.booleans(),
    descending=st.booleans(),
)
def test_any_way_of_saving_reads_the_same(
    read, encoding, separator, decimal, style, newline, above, below, heading, quoted, descending
):
    def cell(value):
        text = format(value, style).translate(str.maketrans(".,", ",." if decimal == "," else ".,"))
        return f'"{text}"' if quoted or ("," in text and "," in separator) else text

    body = [cell(nm) + separator + cell(count) for nm, count in zip(NM, COUNTS, strict=True)]
    names = [f"Wavelength (nm){separator}Counts"] * heading
    text = newline.join([*above, *names, *body[:: -1 if descending else 1], *below])
    assert read(text, encoding) == [NM, COUNTS]


@pytest.mark.parametrize(
    "text",
    [
        "Wave;Dark;Ref;Sample;Absorbance\n[nm];[counts];[counts];[counts];[A.U]\n"
        + rows("{};7;8;{};NaN"),
        "Pixel,Counts,Wavelength\n" + rows("9,{1},{0}"),
        "Pixel Wavelength (nm) Intensity (a.u.)\n" + rows("9 {} {}"),
        ",nm,signal,note\n" + rows(",{},{},fine"),
        "Range:\t760\t800\nnm\tcounts\n" + rows("{}\t{}") + "Total\t14447.25\n",
        rows("{},{}").replace("\n790", "\n# shutter reopened\n790"),
        "Model,USB2000\nPixels,5\n" + rows("{},{}").replace("790", "７９０"),
        rows("{};{};").replace("-", "−").replace("12345", "12\xa0345"),
    ],
)
def test_layouts(read, text):
    assert read(text) == [NM, COUNTS]


def test_a_long_file_with_every_other_line_blank(read):
    text = "".join(f"\n{700 + i / 10},{i}\n" for i in range(1800))
    assert read(text)[1] == list(range(1800))


def test_units_come_from_the_heading(read):
    assert read("λ (µm),I\n0.5,1\n0.75,2")[0] == [500, 750]
    assert read("Wavelength (Å),I\n5000,1\n7500,2")[0] == [500, 750]


def test_options_settle_what_is_ambiguous(read):
    text = "nm\tbefore\tafter\n700\t5\t1,234\n710\t6\t12\n"
    with pytest.raises(ValueError, match=r"line 2: .*'1,234' may mark decimals or thousands"):
        read(text)
    with pytest.raises(ValueError, match="1 before, 2 after"):
        read(text, decimal=",")
    assert read(text, decimal=",", column="after")[1] == [1.234, 12]
    assert read(text, decimal=".", column=2)[1] == [1234, 12]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table"),
        ("700\n710\n720", "no table"),
        (b"PK\x03\x04", "workbook"),
        (np.random.default_rng(0).bytes(5000), "no table"),
        (b"1" * 5_000_001, "over 5 MB"),
        (("700\t" * 2048 + "\n") * 2, "wavelengths in a column"),
        ("700,1\n710,n/a\n720,3\n730,4", "line 2: .*'n/a'"),
        ("700,nan\n710,2\n720,3\n730,4", "line 1: .*'nan'"),
        ("700,1\n710,2\n720,3\n730", "line 4: .*empty cell"),
        ("nm,counts\nNaN,1\n710,2\n720,3", "line 2: .*'NaN'"),
        ("nm,counts\n700,\n710,2\n720,3", "line 2: .*empty cell"),
        ("700,1\n#DIV/0!,2\n720,3\n730,4", "line 2: .*'#DIV/0!'"),
        ("700,1\n710,2\n720,3\n73O,4", "line 4: .*'73O'"),
        ("700,1\n710,2\n720,1e999", "line 3: .*finite"),
        ("700,1\n710,2,5\n720,3\n730,4", "line 2: 3 numbers"),
        ("700;1,5\n710;2.5\n720;3,5", "line 2: .*decimal mark"),
        ("700,1\n710,2\n720,3\n700,1\n710,2", "line 4: wavelength 700 follows 720"),
        ("700,1\n700,2\n720,3", "line 2: wavelength 700 follows 700"),
        ("nm,counts\n700,00,1,50\n702,50,2,25", "both separator and decimal mark"),
        ("Pixel,counts\n700,1\n701,2", "expected wavelengths"),
        ("Wavenumber (cm-1),counts\n12000,1\n13000,2", "expected wavelengths"),
        ("0.70,1\n0.71,2", "line 1: 0.7 nm is not a wavelength"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_unusable_files_are_explained(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
