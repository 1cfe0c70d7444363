"""An HDF5 file's groups and arrays, reached without a way to hang."""

import io
import pathlib
import struct
from dataclasses import dataclass, field
from math import prod
from typing import Any

import h5py

from focal_orch._tables._scan import Path
from focal_orch._tables._table import RefusalError

MAX_OBJECTS = 100_000
_MOST_LINKS = 8  # in a chain, which may be a loop


class CheckedFile(io.FileIO):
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


def walk(file: h5py.File, source: pathlib.Path, entry: str) -> Tree:
    """Only this entry, if the file has one of that name."""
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
