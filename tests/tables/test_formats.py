"""Telling a file's format, reading a workbook, and refusing what cannot be read."""

import os
import random
import sys
import zipfile

import pytest

from focal_orch._tables import WhichScanError
from scan_files import (
    WRITERS,
    check,
    read,
    workbook,
)
from seeds import SEED


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_is_known_by_its_content(path, kind):
    WRITERS[kind](path)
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
