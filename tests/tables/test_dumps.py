"""Scans as optimisers save them, in JSON or YAML."""

import json

import numpy as np
import pytest
import yaml

from scan_files import (
    COUNTS,
    TILT,
    check,
    read,
    records,
    xopt_dump,
)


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
