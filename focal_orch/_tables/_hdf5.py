"""NeXus and plain HDF5. Only the datasets that run along the signal are read."""

import io
import pathlib
import re
import struct
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any

import h5py
import numpy as np

from ._roles import is_ramp
from ._scan import MAX_BYTES, Path, Scan, check_size, find_named, read_one, short_names
from ._table import RefusalError, Table
from ._text import FilePath, local_path

_WIDEST = 32  # A wider array of rows holds spectra, and not settings.
MAX_OBJECTS = 100_000
_MOST_LINKS = 8  # in a chain, which may be a loop


class _CheckedFile(io.FileIO):
    """HDF5 loops for ever on a "global heap" of texts with a damaged size, so we look first."""

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer)
        if bytes(buffer[:5]) == b"GCOL\x01":
            at, end = 16, int.from_bytes(buffer[8:16], "little")
            while at + 16 <= end:
                self.seek(start + at)
                index, size = struct.unpack("<H6xQ", self.read(16))
                step = 16 + size + -size % 8 if index else size
                if not 0 < step <= end - at:
                    raise OSError("its attributes are damaged")
                at += step
        return count or 0


@dataclass
class Tree:
    #: A compound dataset counts as a group, and its fields as arrays.
    groups: dict[Path, Any] = field(default_factory=dict)
    arrays: dict[Path, h5py.Dataset] = field(default_factory=dict)


def read_hdf5(path: FilePath, signal: str | None, wanted: str | None) -> Table:
    with _CheckedFile(local_path(path)) as raw, h5py.File(raw) as file:
        tree = _walk(file, local_path(path), (wanted or "").partition("/")[0])
        return read_one(_scans(tree, str(path), signal), wanted, str(path))


def _scans(tree: Tree, source: str, signal: str | None) -> list[Scan]:
    """One for each group that holds the signal."""
    groups, datasets = tree.groups, tree.arrays
    if signal:
        found = find_named(datasets, signal)
    else:
        found = [at for at, item in datasets.items() if _is_signal(groups[at[:-1]], at[-1], item)]
    if not found:
        names = ", ".join(list(dict.fromkeys(path[-1] for path in datasets))[:60]) or "none"
        raise RefusalError(
            f"{source} is an HDF5 file with no {f'array named {signal!r}' if signal else 'signal'}"
            f". Give --signal one of its arrays: {names}. Virtual datasets, and links to files "
            "that are missing, are not read"
        )
    ranks = {at: _rank(tree, at) for at in found}
    best_in_entry = {at[0]: ranks[at] for at in sorted(found, key=ranks.__getitem__)}
    return [
        Scan(
            "/".join(at[:-1]) or "/",
            f"{at[-1]} {datasets[at].shape} {' '.join(_words(groups[at[:-1]], 'axes'))}",
            partial(_table, tree, source, found, at),
            ranks[at] == best_in_entry[at[0]],
        )
        for at in found
    ]


def _words(item: Any, attribute: str) -> list[str]:
    """An attribute may be text, bytes, a number, a list in a text, or an array of any of them."""
    values = np.ravel(item.attrs.get(attribute, []))
    texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values]
    return [word.strip("[]'\" ") for text in texts for word in re.split("[:,]", text) if word]


def _is_signal(group: Any, name: str, dataset: h5py.Dataset) -> bool:
    return _words(group, "signal") == [name] or _words(dataset, "signal") == ["1"]


def _axes(group: Any, members: dict[str, h5py.Dataset]) -> list[str]:
    """From the group, or as older files have it: from its signal, or from the axes themselves."""
    signals = [item for name, item in members.items() if _is_signal(group, name, item)]
    numbered = [name for name, item in members.items() if _words(item, "axis")]
    primary = [name for name in numbered if _words(members[name], "primary") == ["1"]]
    listed = (_words(item, "axes") for item in (group, *signals))
    return next(filter(None, listed), primary or numbered)


def _rank(tree: Tree, path: Path) -> tuple[bool, bool]:
    """NeXus links one dataset into several groups of an entry. The one to plot comes first."""
    plotted = _words(tree.groups[path[:-1]], "NX_class") == ["NXdata"]
    return plotted, plotted and _words(tree.groups[path[:-2]], "default") == list(path[-2:-1])


def _table(tree: Tree, source: str, found: list[Path], at: Path) -> Table:
    datasets, home = tree.arrays, at[:-1]
    group, signal = tree.groups[home], datasets[at]
    members = {path[-1]: item for path, item in datasets.items() if path[:-1] == home}
    axes, plotted = _axes(group, members), _rank(tree, at)[0]
    others = [path for path in found if datasets[path] != signal]
    scope = home if axes or plotted else _scope(tree, home, others)
    in_order = len(axes) == signal.ndim and not any(_words(x, "axis") for x in members.values())
    shapes, seen = {}, set()
    for path in sorted(datasets, key=lambda path: (path != at, path[-1] not in axes)):
        item, name = datasets[path], path[-1]
        along = _words(group, f"{name}_indices")
        if not along and in_order and name in axes:
            along = [str(axes.index(name))]
        if path[: len(scope)] == scope and (item.dtype.names or item.id not in seen):
            seen.add(item.id)
            if shape := _placed(item.shape, signal.shape, along, name in axes):
                shapes[path] = shape
    placing = [shape for path, shape in shapes.items() if path != at and path[-1] in (axes or path)]
    spread = np.flatnonzero(np.greater(signal.shape, 1))
    if len(spread) > 1 and (len(placing) < len(spread) or 1 in np.max(placing, axis=0)[spread]):
        raise RefusalError(
            f"{source}'s {at[-1]} is an image or a matrix of shape {signal.shape}, without a sure "
            "axis for each dimension. Name them in its group's `axes` attribute, or give --signal "
            "an array with one number for each point"
        )
    check_size(sum(max(signal.size, prod(shape)) for shape in shapes.values()), source)
    columns, units = {}, []
    for path, shape in shapes.items():
        offset = _stated(tree, path, "offset", 0) if plotted else 0
        factor = _stated(tree, path, "scaling_factor", 1) if plotted else 1
        for name, values in _read(datasets[path], path[-1], shape, signal.shape).items():
            columns[*path[len(scope) : -1], name] = (values + offset) * factor
            units.append(",".join(_words(datasets[path], "units")))
    table = Table.of_numbers(source, list(columns.values()), short_names(columns))
    stated = axes or (plotted and len(columns) > 2)  # With no axes, any may be a monitor.
    moved = [name for name in axes if name != "."] if stated else None
    # A flat list of points has room for one name in `axes`, though a mesh or a spiral has more.
    indexed = [x for x in members if x not in (*axes, at[-1]) and _words(group, f"{x}_indices")]
    if indexed and moved and not moved[1:] and not is_ramp(columns.get((moved[0],), np.zeros(0))):
        moved = []
    return replace(table, units=units, moved=moved, signal=table.headings[0])


def _stated(tree: Tree, path: Path, term: str, default: float) -> float:
    """NeXus has put an array's offset and scaling factor in three places over the years."""
    group, item = tree.groups[path[:-1]], tree.arrays[path]
    fields = [f"{path[-1]}_{term}"] + [term] * _is_signal(group, path[-1], item)
    for stated in (tree.groups.get((*path[:-1], name)) for name in fields):
        if isinstance(stated, h5py.Dataset) and stated.size == 1:
            return float(np.ravel(stated)[0])
    values = np.ravel(item.attrs.get(term, []))
    return float(values[0]) if len(values) == 1 else default  # Three are a transformation's vector.


def _scope(tree: Tree, group: Path, other_signals: list[Path]) -> Path:
    """The widest group that holds this scan alone, as motors may be kept apart from detectors."""
    while group and not re.search(r"\d", group[-1]):
        entry = _words(tree.groups[group], "NX_class") == ["NXentry"]
        if entry or any(path[: len(group) - 1] == group[:-1] for path in other_signals):
            break
        group = group[:-1]
    return group


def _placed(shape: Any, signal: Any, along: list[str], is_axis: bool) -> tuple[int, ...] | None:
    """The shape that lines an array up with the signal. An axis may hold the edges of bins."""
    sizes, wanted = ([n for n in each if n > 1] for each in (shape, signal))
    if sizes == wanted and along == sorted(along):
        return signal
    if len(signal) == 1 and len(shape) == 2 and shape[0] == signal[0] and shape[1] <= _WIDEST:
        return shape
    fitting = [
        dimension
        for dimension, n in enumerate(signal)
        if sizes in ([n], [n + is_axis]) and along in ([], [str(dimension)])
    ]
    if len(fitting) != 1:
        return None
    return tuple(sizes[0] if dimension in fitting else 1 for dimension in range(len(signal)))


def _read(item: h5py.Dataset, name: str, shape: Any, signal: Any) -> dict[str, np.ndarray]:
    if max(item.size, prod(item.chunks or ())) * item.dtype.itemsize > MAX_BYTES:
        raise ValueError(f"{item.name} has a block of over {MAX_BYTES // 10**6} MB, the limit")
    values = (item[name] if item.dtype.names else item[()]).astype(float).reshape(shape)
    if len(shape) > len(signal):
        return {f"{name}[{k}]": column for k, column in enumerate(values.T)}
    if any(np.greater(shape, signal)):
        edges = values.ravel()
        values = ((edges[1:] + edges[:-1]) / 2).reshape(np.minimum(shape, signal))
    return {name: np.broadcast_to(values, signal).ravel()}


def _walk(file: h5py.File, source: pathlib.Path, entry: str) -> Tree:
    """Its groups and arrays, reached without a way to hang. Only those of `entry`, if it has it."""
    tree, waiting, seen, count = Tree(), [(Path(), file)], {file.id}, 0
    for path, group in waiting:
        tree.groups[path] = group
        names = [entry] if not path and entry in set(group) else group
        if (count := count + len(names)) > MAX_OBJECTS:
            raise RefusalError(
                f"{source} has over {MAX_OBJECTS:,} groups and datasets, the limit. Give --scan "
                "the name of one entry"
            )
        for name in names:
            item = _follow(group, name, source.parent)
            if isinstance(item, h5py.Group) and item.id not in seen:
                seen.add(item.id)
                waiting.append(((*path, name), item))
            # These two kinds draw on files that we cannot check, and hide those that are missing.
            elif isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external):
                tree.groups[*path, name] = item
                for end in [(x,) for x in item.dtype.names or ()] or [Path()]:
                    dtype = item.dtype[end[0]] if end else item.dtype
                    if dtype.kind in "iuf" and prod(item.shape or ()) > 1:
                        tree.arrays[*path, name, *end] = item
    return tree


def _follow(item: Any, path: str, folder: pathlib.Path, links: int = 0) -> Any:
    """One link at a time, as HDF5 itself would wait for ever on a link to a pipe."""
    item = item.file if path.startswith("/") else item
    for name in filter(None, path.split("/")):
        if not isinstance(item, h5py.Group) or links > _MOST_LINKS:
            return None
        link = item.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            if not ((other := folder / link.filename).is_file() and h5py.is_hdf5(other)):
                return None
            item = h5py.File(other, locking=False)
        if isinstance(link, h5py.ExternalLink | h5py.SoftLink):
            links += 1
            item = _follow(item, link.path, folder, links)
        else:
            item = link and item[name]
    return item
