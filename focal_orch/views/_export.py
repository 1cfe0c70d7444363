"""A result and its shots, as files for other programs."""

import contextlib
import csv
import json
import math
import re
from collections.abc import Container, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.io import savemat
from scipy.io.matlab import MatWriteError

from focal_orch._runs import StoredRun
from focal_orch.views._files import FilePath, replacing
from focal_orch.views._night import night_account
from focal_orch.views._scripts import script_account
from focal_orch.views._subject import Subject

Tables = dict[str, xr.Dataset]

_MAX_COLUMNS = 16_384  # a spreadsheet's limit
# Where a cell could begin, in any locale, and what makes a spreadsheet compute it.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])""")


def export(result: Any, path: FilePath) -> list[Path]:
    """Write a result, and a run's evaluations and generations too. Returns the files written.

    Another plan's run gives its findings, and a lock gives its track in place of its shots.
    The ending picks the format: ``.nc`` or ``.h5`` for NetCDF-4, which is HDF5; ``.mat`` for
    MATLAB; ``.csv`` for one file a table, named as `path` is with the table's name added.
    """
    path = Path(path)
    write, subject = writer(path), Subject.of(result)
    searched = subject.kind == "search"
    tables = {"result": subject.result.to_xarray()} if searched else _accounted(subject)
    if "basis" in tables["result"]:
        real = subject.real().result
        if real.names:
            tables["result"].coords["real_control"] = list(real.names)
        if real.wavelengths is not None:
            tables["result"].coords["real_wavelength"] = "real_control", real.wavelengths
    if subject.run is not None:
        start = json.dumps(subject.run.start, ensure_ascii=False, default=str)
        tables["result"].attrs |= {"uid": subject.run.uid, "start": start}
        if subject.kind != "lock" and (parts := _evaluations(subject.chain)):
            tables["evaluations"] = xr.concat(parts, next(iter(parts[0].dims)), data_vars="all")
    if searched and subject.has_search and subject.all_generations:
        scalars_first = sorted(subject.all_generations.items(), key=lambda item: item[1].ndim)
        tables["generations"] = _table({"generation": None} | dict(scalars_first))
    return write(tables, path)


def writer(path: Path) -> Any:
    writers = {".nc": _netcdf, ".h5": _netcdf, ".hdf5": _netcdf, ".mat": _matlab, ".csv": _csv}
    if path.suffix.lower() not in writers:
        raise ValueError(f"{path.name} must end in one of {', '.join(writers)}")
    return writers[path.suffix.lower()]


def _accounted(subject: Subject) -> Tables:
    locked = subject.kind == "lock"
    account = night_account(subject, settings=True) if locked else script_account(subject)
    tables = {"result": xr.Dataset(attrs={"verdict": account.verdict, **account.values})}
    tables |= {name: _table(columns) for name, columns in account.columns.items()}
    if "track" in tables:
        tables["track"].coords["moved_1"] = account.columns["moves"]["name"]
        if names := subject.chain[-1].settings.real.names:
            tables["track"].coords["setting_1"] = list(names)
    return tables


def _evaluations(runs: list[StoredRun]) -> list[xr.Dataset]:
    """Every stored shot of each run of a chain, the discarded ones marked."""
    parts = []
    for index, run in enumerate(runs):
        if not (columns := run.read("primary")):
            continue
        order = run.read("primary", ["seq_num", "time"])
        prefix, rows = run.entry["prefix"], order["seq_num"]
        unused = np.isin(rows, run.read("discarded").get("row", []))
        if index + 1 < len(runs):
            unused |= columns[prefix + "evaluation"] > runs[index + 1].entry["earlier"]
        first = [prefix + name for name in ("evaluation", "stage", "generation", "objective")]
        table = {name: columns[name] for name in first if name in columns}
        table[_unused_name("discarded", columns)] = unused
        table[_unused_name("run", columns)] = np.full(len(rows), index)
        table[_unused_name("time", columns)] = order["time"]
        data = _table(table | columns)
        for name, variable in data.items():
            if unit := run.unit(str(name)):
                variable.attrs["units"] = unit
        parts.append(data)
    return parts


def _unused_name(name: str, taken: Container[str]) -> str:
    return _unused_name(f"{name}_", taken) if name in taken else name


def _table(columns: dict[str, Any]) -> xr.Dataset:
    variables = {}
    for name, column in columns.items():
        if column.dtype.kind in "OSUT":
            texts = [str(text).replace("\0", "") for text in column.flat]
            column = np.array(texts, str).reshape(column.shape)
        dims = (_unused_name("row", columns), *(f"{name}_{axis}" for axis in range(1, column.ndim)))
        variables[name] = dims, column
    return xr.Dataset(variables)


def _netcdf(tables: Tables, path: Path) -> list[Path]:
    groups = {"/" if name == "result" else name: table for name, table in tables.items()}
    with replacing(path) as partial:
        for group, table in groups.items():
            table.to_netcdf(partial, "w" if group == "/" else "a", group=group, engine="h5netcdf")
    return [path]


def _matlab(tables: Tables, path: Path) -> list[Path]:
    structs: dict[str, dict[str, Any]] = {}
    for name, table in tables.items():
        struct = structs[name] = {}
        arrays = {key: v.values for key, v in table.variables.items() if key not in table.dims}
        for key, value in (arrays | table.attrs).items():
            field = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", str(key), flags=re.ASCII))
            if isinstance(value, np.ndarray) and value.dtype.kind == "U":
                value = value.astype(object)  # a cell array, in which text is not padded
            elif isinstance(value, int):
                value = float(value)  # MATLAB would round all arithmetic with an integer.
            struct[_unused_name(field[:56], struct)] = value
    with replacing(path) as partial, partial.open("wb") as file:
        try:
            savemat(file, structs, long_field_names=True, oned_as="column")
        except (MatWriteError, OverflowError):
            raise ValueError(
                "this run is too large for a .mat file; MATLAB also reads .nc"
            ) from None
    return [path]


def _hessian_files(result: xr.Dataset) -> dict[str, Iterable[list[Any]]]:
    labels = [name for name in ("control_name", "wavelength") if name in result.coords]
    names = result[labels[0] if labels else "control"].values.tolist()

    def square(name: str) -> Iterator[list[Any]]:
        yield [labels[0] if labels else "control", *names]
        values = result[name].values if name in result else np.full((len(names),) * 2, np.nan)
        yield from ([label, *row] for label, row in zip(names, values.tolist(), strict=True))

    def along(dim: str) -> Iterator[list[Any]]:
        keys = [dim, *(key for key, v in result.variables.items() if v.dims == (dim,))]
        if dim == "control":
            keys += [key for key in ("eigenvectors", "scaled_eigenvectors") if key in result]
        return _rows({str(key): result[key].values for key in keys}, 1, {})

    real = {}
    if "basis" in result:
        rows = {"control": result["real_control"].values}
        known = (name for name in ("real_wavelength", "setting", "basis") if name in result)
        rows |= {name: result[name].values for name in known}
        real["setting"] = _rows(rows, 0, {"basis_1": names})
    return {
        "matrix": square("matrix"),
        "stderr": square("stderr"),
        **{name: square(name) for name in ("scaled_matrix", "scaled_stderr") if name in result},
        "modes": along("mode"),
        "controls": along("control"),
        **real,
    }


def _csv(tables: Tables, path: Path) -> list[Path]:
    result = tables["result"]
    files: dict[str, Iterable[list[Any]]] = {
        "result": [["name", "value"], *map(list, result.attrs.items())]
    }
    files |= _hessian_files(result) if "matrix" in result else {}
    for name in [name for name in tables if name != "result"]:
        labels = {str(dim): coord.values for dim, coord in tables[name].coords.items()}
        files[name] = _rows({str(key): v.values for key, v in tables[name].items()}, 0, labels)
    paths = [path.with_stem(f"{path.stem}-{name}") for name in files]
    with contextlib.ExitStack() as stack:
        for target, rows in zip(paths, files.values(), strict=True):
            partial = stack.enter_context(replacing(target))
            # With the byte-order mark, Excel reads UTF-8.
            with partial.open("w", newline="", encoding="utf-8-sig") as file:
                csv.writer(file).writerows([_cell(value) for value in row] for row in rows)
    return paths


def _rows(columns: dict[str, Any], first: int, labels: dict[str, Any]) -> Iterator[list[Any]]:
    """A heading and the rows. An array's entries take a column each, by label or from `first`."""
    flat = {name: c.reshape(len(c), math.prod(c.shape[1:])) for name, c in columns.items()}
    if sum(column.shape[1] for column in flat.values()) > _MAX_COLUMNS:
        widest = max(flat, key=lambda name: flat[name].shape[1])
        raise ValueError(f"{widest} takes this table past {_MAX_COLUMNS:,} columns; export to .nc")
    yield [
        name if columns[name].ndim == 1 else f"{name}_{label}"
        for name, column in flat.items()
        for label in labels.get(f"{name}_1", range(first, first + column.shape[1]))
    ]
    for parts in zip(*flat.values(), strict=True):
        yield [value for part in parts for value in part.tolist()]


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, float):
        return value if value > -np.inf else "" if value != value else "'-inf"
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) else value
