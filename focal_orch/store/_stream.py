"""One event stream in Tiled, in the layout that Bluesky's own TiledWriter uses."""

import math
import re
import warnings
import zlib
from typing import Any
from urllib.parse import quote_plus

import pyarrow
from event_model import unpack_event_page
from numpy.typing import NDArray
from tiled.structures.array import ArrayStructure, BuiltinDtype
from tiled.structures.core import Spec, StructureFamily
from tiled.structures.data_source import DataSource

from focal_orch.store._columns import Column, conform, stack, widen
from focal_orch.store._journal import Document, Pages
from focal_orch.store._metadata import to_catalog
from focal_orch.store._tiled_plugins import CONFIGURATION_UPDATES

_TABLE = "internal"
_TABLE_WIDTH = 1500  # PostgreSQL allows 1,600 columns, and SQLite 2,000.
_CHUNK_BYTES = 1 << 20
_RESERVED = re.compile(rf"time|seq_num|{_TABLE}(_\d+)?")
_NAME_BYTES = 255  # of a folder


class Stream:
    """Appends a stream's events in batches. Documents that it has written may be shown again."""

    def __init__(self, run: Any, descriptor: Document, tags: list[str] | None) -> None:
        self._tags = tags  # Under a policy of tags, a node with none is its writer's alone.
        self._data_keys = {_field(key): value for key, value in descriptor["data_keys"].items()}
        for device, keys in descriptor.get("object_keys", {}).items():
            for key in keys:
                self._data_keys.get(_field(key), {}).setdefault("object_name", device)
        self._external = {key for key, value in self._data_keys.items() if "external" in value}
        self._metadata: dict[str, Any] = {
            key: value
            for key, value in (descriptor | {"data_keys": self._data_keys}).items()
            if key not in ("name", "object_keys", "run_start")
        }
        self._node = run.create_container(
            _key(descriptor.get("name", "primary")),
            metadata=to_catalog(self._metadata),
            specs=[Spec("BlueskyEventStream", version="3.0"), Spec("composite")],
            access_tags=tags,
        ).base
        self._columns: dict[str, Column] = {}
        self._parts: dict[str, Any] = {}
        self._batch: list[Document] = []
        self._seen = 0
        self._pages = Pages()
        self._replaced: set[int] = set()  # the pages that a rewind took again, by their places
        self._stale = False  # whether one of those has been added
        self.rows = 0

    def reconfigure(self, descriptor: Document) -> None:
        """Note a later descriptor, which a change of a device's settings brings."""
        update = {key: descriptor.get(key, {}) for key in ("uid", "time", "configuration")}
        self._metadata.setdefault(CONFIGURATION_UPDATES, []).append(update)
        self._node.replace_metadata(to_catalog(self._metadata), drop_revision=True)

    @property
    def is_behind(self) -> bool:
        return bool(self._batch) or self._stale

    def add(self, event: Document) -> None:
        self._seen += 1
        if self._seen > self.rows:
            self._batch.append(event)

    def add_page(self, page: Document) -> None:
        if again := set(self._pages.add(page)) - self._replaced:
            self._replaced, self._stale = self._replaced | again, True
        if self._pages.count not in self._replaced:
            for event in unpack_event_page(page):  # type: ignore[arg-type]
                self.add(dict(event))

    def rewind(self) -> None:
        """Expect the events again from the first."""
        self._seen, self._batch, self._pages = 0, [], Pages()

    def write(self) -> bool:
        """Write the batch; or if the stream must be written anew, empty it and return False."""
        if self._stale:
            return self._empty()
        if not self._batch:
            return True
        fields = self._gather()
        columns = self._fit(fields)
        outgrown = self.rows > 0 and columns != self._columns
        self._columns = columns
        if outgrown:
            return self._empty()
        fields = {key: conform(rows, columns[key]) for key, rows in fields.items()}
        # Arrays go first, so that a row in the table is always a whole event.
        for key, rows in fields.items():
            if not columns[key].in_table:
                self._extend_array(key, rows)
        scalars = [key for key in fields if columns[key].in_table]
        for index, first in reversed(list(enumerate(range(0, len(scalars), _TABLE_WIDTH)))):
            table = pyarrow.table({key: fields[key] for key in scalars[first:][:_TABLE_WIDTH]})
            self._extend_table(f"{_TABLE}_{index}" if index else _TABLE, table)
        self.rows += len(self._batch)
        self._batch = []
        return True

    def link(self, key: str, source: DataSource[Any]) -> Any:
        """Add a part whose data is, or will be, where `source` says."""
        return self._node.new(
            source.structure_family, [source], key=_key(key), access_tags=self._tags
        )

    def stored_rows(self) -> int:
        return len(self._parts[_TABLE].read(["seq_num"])) if self._parts else 0

    def _empty(self) -> bool:
        self._node.delete_contents(recursive=True, external_only=False)
        self._parts, self.rows, self._stale = {}, 0, False
        return False

    def _gather(self) -> dict[str, NDArray[Any]]:
        batch = self._batch
        fields = {key: stack([e[key] for e in batch], real=False) for key in ("seq_num", "time")}
        keys = [key for key in batch[0]["data"] if _field(key) not in self._external]
        for key in keys:
            real = self._data_keys.get(_field(key), {}).get("dtype") == "number"
            fields[_field(key)] = stack([e["data"].get(key) for e in batch], real=real)
        for key in keys:
            times = stack([e["timestamps"].get(key) for e in batch], real=True)
            # A reading of that name comes first.
            fields.setdefault(_key(f"ts_{_field(key)}"), times)
        return fields

    def _fit(self, fields: dict[str, NDArray[Any]]) -> dict[str, Column]:
        columns = {}
        taken = set()
        for key, rows in fields.items():
            # SQL does not tell upper case from lower.
            named = _is_sql_name(key) and key.lower() not in taken
            columns[key] = widen(self._columns.get(key), rows, first=self.rows == 0, table=named)
            taken.add(key.lower())
        return columns

    def _extend_array(self, key: str, rows: NDArray[Any]) -> None:
        if rows.dtype.kind in "SU":  # Zarr may change how it keeps text; the journal will not.
            warnings.filterwarnings("ignore", "The data type .* does not have a Zarr V3 spec")
        if key not in self._parts:
            shape = rows.shape[1:]
            # Left to Tiled, the first batch would set the chunk size, and that may be one row.
            chunk_rows = max(1, _CHUNK_BYTES // (rows.itemsize * math.prod(shape)))
            structure = ArrayStructure(
                data_type=BuiltinDtype.from_numpy_dtype(rows.dtype),
                shape=(0, *shape),
                chunks=tuple((size,) for size in (chunk_rows, *shape)),
                dims=("time", *_dimensions(shape)),
            )
            source = DataSource(structure=structure, structure_family=StructureFamily.array)
            self._parts[key] = self.link(key, source)
        self._parts[key].patch(rows, offset=(self.rows,), extend=True)

    def _extend_table(self, key: str, table: pyarrow.Table) -> None:
        if key not in self._parts:
            self._parts[key] = self._node.create_appendable_table(
                table.schema, key=key, access_tags=self._tags
            )
        self._parts[key].append_partition(0, table)


def _field(key: str) -> str:
    return f"{key}_" if _RESERVED.fullmatch(key) else _key(key)


def _key(name: str) -> str:
    """As a node's key, which Tiled puts in URLs and makes a folder's name."""
    key = re.sub(r"[/\\\0]|%(?=[0-9A-Fa-f]{2})|^\.{0,2}$", "_", name)
    if len(quote_plus(key)) > _NAME_BYTES:
        return f"{key[:20]}_{zlib.crc32(name.encode()):08x}"
    return key


def _is_sql_name(key: str) -> bool:
    return len(key) < 64 and re.fullmatch(r"[A-Za-z](\w|[ :-](?=\w))*", key, re.ASCII) is not None


def _dimensions(shape: tuple[int, ...]) -> list[str]:
    """Names by size, so that like axes align in xarray, which allows no name twice in an array."""
    return [
        f"dim_{size}_{axis}" if size in shape[:axis] else f"dim_{size}"
        for axis, size in enumerate(shape)
    ]
