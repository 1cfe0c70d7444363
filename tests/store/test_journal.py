import pytest
from msgpack import ExtType

from focal_orch.store._journal import frame, read, seal, start_of, stop_of

RECORDS = [
    frame("start", {"uid": "run", "time": 1.0}),
    frame("descriptor", {"uid": "d", "name": "primary", "time": 2.0}),
    *(frame("event", {"descriptor": "d", "seq_num": n, "time": 2.0 + n}) for n in (1, 2, 3)),
]
WHOLE = b"".join(RECORDS)


def events(path):
    return [doc["seq_num"] for name, doc, _ in read(path) if name == "event"]


def test_a_journal_cut_at_any_byte_keeps_its_whole_records(tmp_path):
    path = tmp_path / "run.journal"
    ends = [len(b"".join(RECORDS[:count])) for count in range(1, 6)]
    for cut in range(len(WHOLE) + 1):
        path.write_bytes(WHOLE[:cut])
        whole = sum(end <= cut for end in ends)
        assert (start_of(path) is None) == (whole == 0)
        assert stop_of(path) is None
        stop = seal(path)
        assert stop["interrupted"]
        assert stop == stop_of(path) == seal(path)
        assert events(path) == [1, 2, 3][: max(whole - 2, 0)]
        assert stop["num_events"].get("primary", 0) == len(events(path))


def test_a_damaged_record_costs_no_other(tmp_path):
    path = tmp_path / "run.journal"
    first = len(b"".join(RECORDS[:3]))
    for place in range(first, first + len(RECORDS[3])):
        path.write_bytes(WHOLE[:place] + bytes([WHOLE[place] ^ 1]) + WHOLE[place + 1 :])
        assert events(path) == [1, 3]


def test_a_document_that_does_not_unpack_costs_no_other(tmp_path, caplog):
    path = tmp_path / "run.journal"
    path.write_bytes(
        b"".join([*RECORDS[:3], frame("event", {"a": ExtType(99, b"")}), *RECORDS[3:]])
    )
    assert events(path) == [1, 2, 3]
    assert "left out" in caplog.text


def test_zeros_left_by_a_power_cut(tmp_path):
    path = tmp_path / "run.journal"
    path.write_bytes(b"".join(RECORDS[:3]) + bytes(3_000_000) + RECORDS[4] + bytes(100))
    assert seal(path)["num_events"] == {"primary": 2}


def test_a_newer_journal_is_refused(tmp_path):
    path = tmp_path / "run.journal"
    path.write_bytes(b"FOJ2" + WHOLE[4:])
    with pytest.raises(ValueError, match="newer"):
        start_of(path)
