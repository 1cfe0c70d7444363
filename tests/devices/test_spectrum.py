import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from focal_orch.devices import read_spectrum
from seeds import SEED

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


def jcamp(form, data, unit="NANOMETERS", title="laser"):
    settings = f"##XUNITS={unit}\n##YFACTOR= 0.5\n##FIRSTX=760\n##LASTX=800\n##NPOINTS=5"
    return f"##TITLE={title}\n##JCAMP-DX=5.01\n{settings}\n##XYDATA={form}\n{data}\n##END=\n"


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
        "# Ti:Sa, tuned to 780 nm\n" + rows("{},{}"),
        "# frequency doubled, see the log book\n" + rows("{},{}"),
        "# power meter, lab 2\n" + rows("{},{}"),
        "Wavelength(M),Level(M)\n" + rows("{},{}"),
        "Oscillator, wavelength scan\n" + rows("{},{}"),
        "counts,wavelength\n# realigned first, then left alone\n" + rows("{1},{0}"),
        "counts | wavelength\n-------|-----------\n" + rows("{1} | {0}"),
        rows("{} nm;{} counts"),
        rows("{}nm {}"),
        rows("{0},{1}\n{0},{1}"),
        "Wavenumber,Wavelength,Signal\n" + rows("13000,{},{}"),
        "Wavelength,Power per nm\n" + rows("{},{}"),
        "Attenuated by 20 dB\nnm,I behind 20 dB\n" + rows("{},{}"),
        "Pixel;Wavelength;Raw\n0; ;7\n1; ;7\n" + rows("2;{};{}") + "3; ;7\n",
        "nm,counts\n" + rows("{},{}").replace("900\n", "900,,exposure,20\n"),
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


@pytest.mark.parametrize(
    ("above", "row", "per_nm"),
    [
        ("wavelength_m,I", "{},{}", 1e-9),
        ("", "{};{}", 1e-9),
        ("Wavelength / pm\tI", "{}\t{}", 1e3),
        ("# wavelength in um  intensity", "{} {}", 1e-3),
        ("#XAxisUnit;um\n#YAxisUnit;intensity\n[Data]", "{};{}", 1e-3),
        ("XUNITS\tMICROMETERS\nXYDATA", "{}\t{}", 1e-3),
        ("", "{} Å {}", 10),
    ],
)
def test_wavelengths_in_other_units(read, above, row, per_nm):
    body = [row.format(nm * per_nm, count) for nm, count in zip(NM, COUNTS, strict=True)]
    assert read("\n".join([above, *body])) == [pytest.approx(NM), COUNTS]


@pytest.mark.parametrize(
    ("above", "row", "below"),
    [
        ("Wavelength (nm),Level (dBm)", "{},{}", ""),
        ("lambda;PSD\nnm;dBm/nm", "{};{}", ""),
        ("nm dB", "{} {}", ""),
        ("", "{}nm\t{} dBm", ""),
        ("# Power is in dBm.", "{} {}", ""),
        ("#Thorlabs FTS\n#XAxisUnit;nm_vac\n#YAxisUnit;dBm_norm\n[Data]", "{};{}", "[EndOfFile]"),
        ('70CSV\n2\n"CTRWL",780.0\n"LSCL",10.0\n\n[TRACE DATA]', "{}, {}", ""),
        ("LATXT\n00", "{}, {}", '"CTRWL", 780.0\n"LSCL",10.0'),
        ("[TRACE DATA]\nTrA(WL),TrA(Level)[LOG]", "{},{}", ""),
    ],
)
def test_decibels_become_linear(read, above, row, below):
    body = [row.format(*pair) for pair in zip(NM, [-60, -10, 10, 0, -50], strict=True)]
    assert read("\n".join([above, *body, below])) == [NM, pytest.approx([1e-6, 0.1, 10, 1, 1e-5])]


def test_a_linear_trace_stays_so_under_settings_in_decibels(read):
    text = "Ref Level,-10,dBm\nWavelength(A),Level(A)\n700,-1E-9\n710,2.5E-2\n720,1E-8"
    assert read(text)[1] == [-1e-9, 2.5e-2, 1e-8]


def test_units_can_be_given(read):
    text = "7000,-20\n7100,-10"
    assert read(text, wavelength_unit="angstrom", intensity_unit="dB") == [[700, 710], [0.01, 0.1]]
    assert read(text, wavelength_unit="nm", intensity_unit="linear") == [[7000, 7100], [-20, -10]]
    for keyword in "wavelength_unit", "intensity_unit":
        with pytest.raises(ValueError, match=f"{keyword} must be"):
            read(text, **{keyword: "furlong"})


@pytest.mark.parametrize("padding", [",", "NaN,NaN", "0,0"])
@pytest.mark.parametrize("lengths", [(3, 3), (2, 7), (7, 2), (5, 6), (6, 5)])
def test_each_trace_has_its_own_wavelengths_and_length(read, lengths, padding):
    traces = [
        [(first + i, first / 100 + i % 2) for i in range(n)]
        for first, n in zip((700, 900), lengths, strict=True)
    ]
    lines = [
        ",".join("{},{}".format(*trace[i]) if i < len(trace) else padding for trace in traces)
        for i in range(max(lengths))
    ]
    text = "\n".join(["TrA(WL),TrA(Level)[LIN],TrB(WL),TrB(Level)[LIN]", *lines])
    for name, trace in zip(("TrA", "TrB"), traces, strict=True):
        assert read(text, column=name) == np.transpose(trace).tolist()


def test_traces_without_headings_or_with_their_wavelengths_last(read):
    assert read("700,1,900,2\n710,3,910,4", column=3) == [[900, 910], [2, 4]]
    assert read("0.7,1,0.9,2\n0.71,3,0.91,4", column=3, wavelength_unit="um")[0] == [900, 910]
    assert read("a,nm,b,nm\n1,700,2,900\n3,710,4,910", column="b") == [[900, 910], [2, 4]]


@pytest.mark.parametrize(
    ("form", "data"),
    [
        ("(X++(Y..Y))", "760 2 4 -1\n790 8 10 $$ the end"),
        ("(X++(Y..Y))", "760+2+4-1\n790+8+1E+1"),
        ("(X++(Y..Y))", "760 2\n770 4\n780 -1\n790 8\n800 10"),
        ("(XY..XY)", "760,2; 770,4; 780,-1\n790,8 800,10"),
        ("(XY..XY)", "760,0, 2,0\n770,0, 4,0\n780,0, -1,0\n790,0, 8,0\n800,0, 10,0"),
    ],
)
def test_jcamp(read, form, data):
    assert read(jcamp(form, data)) == [[760, 770, 780, 790, 800], [1, 2, -0.5, 4, 5]]


def test_jcamp_blocks_are_chosen_by_title(read):
    text = jcamp("(X++(Y..Y))", "760 2 2 2 2 2", title="Dark")
    text += jcamp("(X++(Y..Y))", "760 2 4 6 4 2", title="Processed")
    assert read(text)[1] == [1, 2, 3, 2, 1]
    assert read(text, column="dark")[1] == [1] * 5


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
        (np.random.default_rng(SEED).bytes(5000), "no table"),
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
        ("0.70,1\n0.71,2", "line 1: 0.7 nm is not a wavelength.*wavelength_unit="),
        ("Wavelength (A),I\n7000,1\n9000,2", "may not be in nm.*wavelength_unit="),
        ("191,1\n196,2", "may not be in nm"),
        ("XAxis mode: Pixels\n>>>>>Begin<<<<<\n700\t1\n701\t2", "expected wavelengths"),
        ("#XAxisUnit;THz\n[Data]\n370;1\n380;2", "expected wavelengths.*THz"),
        ("# frequency in THz, mean power\n370,1\n380,2", "expected wavelengths"),
        ("370 THz\t1\n380 THz\t2", "expected wavelengths"),
        ("Time (ns),counts\n700,1\n710,2", "expected wavelengths"),
        ("700,-60\n710,-3\n720,-55", "may be in dB.*intensity_unit="),
        ("nm,Level\n700,-40\n710,12\n720,-35", "may be in dB"),
        ("Scale: 10 dB/div\n700,1\n710,50\n720,2", "may be in dB"),
        ("nm,log intensity\n700,1\n710,5\n720,2", "may be in dB"),
        ("nm,dB\n700,1\n710,5000", "line 3: 5000 is too much for dB"),
        ("700nm,1mW\n710nm,900uW\n720nm,2mW", "line 2: .* in mW, found '900uW'"),
        ("700nm,1\n710nm,2\n0.72um,3", "line 3: .* in nm, found '0.72um'"),
        ("700,1\n700,1", "two different wavelengths"),
        ("WL A,Level A,WL B,Level B\n700,1,900,2\n710,3,910,4", "1 Level A, 3 Level B"),
        (jcamp("(X++(Y..Y))", "760A0J0J0\n790B5J0"), "JCAMP-DX: its data are compressed"),
        (jcamp("(X++(Y..Y))", "760 1 2 3\n790 4"), "JCAMP-DX: it has 4 points, but ##NPOINTS=5"),
        (jcamp("(X++(Y..Y))", "760 1 2 3\n890 4 5"), "JCAMP-DX: its rows do not start"),
        (jcamp("(X++(Y..Y))", "760 1 2 3\n790 4 5", "1/CM"), "expected wavelengths"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_unusable_files_are_explained(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
