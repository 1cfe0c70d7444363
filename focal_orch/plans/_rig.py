"""Anyone's detectors and controls, as one vector to set and one number to read."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from operator import eq
from typing import Any

import numpy as np
from bluesky.protocols import Configurable, Movable, Readable, Triggerable
from bluesky.utils import MsgGenerator

from focal_orch._bluesky import collects, plays_tables
from focal_orch._ophyd import has_idle_trigger, preparation, rests_at
from focal_orch._runs._objective import Objective, stored_name, value_of
from focal_orch._runs._schema import BEYOND, COEFFICIENTS, SHOT_FIELDS, wavelengths
from focal_orch._space import Array
from focal_orch.plans._actions import sentence
from focal_orch.plans._axes import Move, axes_of, merged
from focal_orch.plans._camera import refuse_frames
from focal_orch.plans._declared import (
    has_single_precision,
    hinted_fields,
    limits_of,
    position_of,
    speed_of,
    unit_of,
    values,
    whole_range,
)
from focal_orch.plans._engine import Engine
from focal_orch.search._bounds import Bounds, span

_MARGIN = 1e-3  # of a control's range, for an encoder's jitter
_CAPACITY = 1000  # rows of a table, for a device that does not say
LOOKALIKES = str.maketrans("./", "．／")  # for what no key of Bluesky's documents may hold


class Rig:
    """The devices of a run. `inspect` asks them what they are, and moves nothing."""

    def __init__(
        self, detectors: Any, controls: Any, objective: Objective, labels: Sequence[str] = ()
    ) -> None:
        if reserved := {*labels} & {*SHOT_FIELDS, BEYOND, COEFFICIENTS}:
            raise ValueError(f"every shot has a field {reserved.pop()} already")
        self._own = (*SHOT_FIELDS, BEYOND, COEFFICIENTS, *labels)  # the plan's fields in a row
        self.detectors = _devices("detectors", detectors)
        self.controls = _devices("controls", controls)
        self.player = _player(self.detectors, self.controls)  # the control that plays tables
        self.collectors = [d for d in self.detectors if self.player is not None and collects(d)]
        self.flyers = [d for d in self.collectors if d is not self.player]  # with the player last
        self.flyers += [self.player] if self.collectors else []
        singly = [device for device in self.detectors if device not in self.collectors]
        _require("detectors", singly, Readable)
        _require("controls", [] if self.flyers else self.controls, Movable)
        self.axes = axes_of(self.controls)
        if not (objective is None or isinstance(objective, str) or callable(objective)):
            raise TypeError(f"objective must be a field's name or a function, not {objective!r}")
        self.objective = objective
        devices = list(dict.fromkeys([*self.detectors, *self.controls]))
        readable = [d for d in devices if isinstance(d, Readable) and d not in self.flyers]
        # A device's reading holds those of its parts.
        self.readables = [d for d in readable if not any(p in readable for p in _parents(d))]
        self.devices = [*self.flyers, *self.readables]  # that a row's descriptor lists
        self.keys_of: dict[str, dict[str, Any]] = {}  # by their names, their fields in a row
        self.cameras = [d for d in self.readables if hasattr(d, "collect_asset_docs")]
        self.preparations: list[tuple[Any, Any]] = []  # cameras, and what staging would undo
        self.roots = list(dict.fromkeys([device, *_parents(device)][-1] for device in devices))
        # As in Bluesky's scans, a control may need a trigger to refresh what it reads.
        self.triggered = [
            device
            for device in devices
            if isinstance(device, Triggerable)
            and device not in self.flyers
            and (device in self.detectors or not has_idle_trigger(device))
        ]
        self.scalar = not self.flyers and (isinstance(controls, Sequence) or len(self.axes) > 1)
        self.present: Array | None = None
        self.fields: dict[str, Any] | None = None  # the data keys, if all are known
        self.readings: set[str] = set()  # the names of those that are known
        self.prefix = ""
        self.readbacks: list[str | None] = []  # the controls' own fields
        self.speeds: list[float | None] = []
        self.whole: list[tuple[float, float] | None] = []  # for each axis, see `whole_range`
        self.broken = False  # whether the objective raised on its first reading
        self.nm: Array | None = None  # the controls' wavelengths, where a plan has asked
        self._width: int | None = None  # of a table
        self._evaluated = False
        self._units: list[str] = []
        self._types: list[Any] = []  # of the axes' targets
        self._limits: list[tuple[Any, Any, float]] = []
        self._margins: Array | float = 0.0

    def inspect(self, engine: Engine) -> MsgGenerator[None]:
        fields: dict[str, Any] = {}
        complete = True
        for device in self.devices:
            described = yield from self._described(engine, device)
            complete &= described is not None
            self.keys_of[device.name] = described or {}
            for field in fields.keys() & (described or {}).keys():
                raise ValueError(f"two devices have a field named {field!r}; rename one")
            fields |= described or {}
        check_keys(self.keys_of, "a device or its field has the name")
        self._choose_objective(fields, complete)
        refuse_frames(self.objective, self.cameras, fields)
        self.fields, self.readings = fields if complete else None, set(fields)
        for camera in self.cameras:
            if (settings := (yield from engine.call(partial(preparation, camera)))) is not None:
                self.preparations.append((camera, settings))
        taken = {name.lower() for name in fields}  # A catalog's SQL does not tell the cases apart.
        while any(self.prefix + name in taken for name in self._own):
            self.prefix += "focal_"
        values = []
        for device in self.axes:
            field, value = yield from position_of(engine, device)
            values.append(value)
            self.readbacks.append(field if field in fields else None)
            self._limits.append((yield from limits_of(engine, device, fields.get(field, {}))))
            self.speeds.append((yield from speed_of(engine, device)))
            if np.asarray(value).dtype.kind in "US":
                raise ValueError(f"a control must take numbers, and {device.name} reads '{value}'")
            self.whole.append(None if self.flyers else whole_range(device, fields.get(field, {})))
            fraction = np.float32 if has_single_precision(device) else float
            self._types.append(int if self.whole[-1] else fraction)
            self._units.append(unit_of(device, fields.get(field, {})))
        if self.flyers:
            self._width, values = len(values[0]) if np.ndim(values[0]) else None, [_row(values[0])]
        if len(values) == 1 and values[0] is not None:
            self.scalar = not np.ndim(values[0])
        for device, value in zip(self.axes, values, strict=True):
            if np.ndim(value) > (not self.scalar):
                raise ValueError(
                    "controls must be one movable that takes a flat array, or a list of scalar "
                    f"ones, and {device.name} has the shape {np.shape(value)}"
                )
        if not ((self.scalar or any(self.whole)) and any(self.readbacks)):
            self.readbacks = []
        if all(value is not None for value in values):
            self.present = np.hstack(values).astype(float)

    def rows(self, burst: int | None) -> int | None:
        """The most that a table may have, by `burst` and by the device; None for single shots."""
        declared = getattr(self.player, "capacity", None)
        sizes = [int(size) for size in (burst, declared) if isinstance(size, Integral)]
        return min(sizes, default=_CAPACITY) if self.flyers else None

    def locate(self, engine: Engine) -> MsgGenerator[Array | None]:
        """Where the controls are now."""
        places = []
        for device in self.axes:
            places.append((yield from position_of(engine, device))[1])
        places = [_row(places[0])] if self.flyers else places
        return None if any(place is None for place in places) else np.hstack(places).astype(float)

    def configuration(self, engine: Engine) -> MsgGenerator[dict[str, dict[str, Any]]]:
        found = {}
        for device in self.devices:
            name = device.name
            if isinstance(device, Configurable):
                found[name] = values((yield from engine.call(device.read_configuration)))
        return found

    def wavelengths(self, engine: Engine, n: int) -> MsgGenerator[Array | None]:
        """Of each control in nm, if a device declares them."""
        configuration = yield from self.configuration(engine)
        return wavelengths(configuration, [device.name for device in self.controls], n)

    @property
    def size(self) -> int | None:
        """How many numbers the controls take, if they can say."""
        if self.present is not None:
            return len(self.present)
        return len(self.axes) if self.scalar else self._width

    def check_size(self, name: str, n: int) -> None:
        if self.size not in (None, n):
            raise ValueError(f"{name} has {n} controls, and {self.control_names} has {self.size}")

    def travel(self, n: int) -> Bounds:
        """The devices' own limits."""
        lows, highs = (np.hstack([limits[side] for limits in self._limits]) for side in (0, 1))
        declared = np.broadcast_to(lows < highs, n)
        return np.where(declared, lows, -np.inf), np.where(declared, highs, np.inf)

    def bounds(self, low: Array, high: Array) -> Bounds:
        """The user's bounds, with the devices' limits where the user gave none. See `inset`."""
        floor, ceiling = self.travel(len(low))
        low, high = np.where(np.isinf(low), floor, low), np.where(np.isinf(high), ceiling, high)
        for i in np.flatnonzero((low < floor) | (high > ceiling)):
            raise ValueError(
                f"the bounds {span(low[i], high[i])} reach past the limits of "
                f"{self.axes[i if self.scalar else 0].name}, {span(floor[i], ceiling[i])}"
            )
        deadbands = np.array([limits[2] for limits in self._limits])
        margins = np.minimum(np.maximum(deadbands, _MARGIN * (high - low)), (high - low) / 4)
        self._margins = np.nan_to_num(margins, posinf=0)
        return self.inset(low), self.inset(high)

    def inset(self, point: Array) -> Array:
        """Off the soft limits of ophyd-async's motors, which refuse every move once past one."""
        floor, ceiling = self.travel(len(point))
        inside = np.clip(point, floor + self._margins, ceiling - self._margins)
        return np.where((floor <= point) & (point <= ceiling), inside, point)

    @property
    def period(self) -> Any:
        periods = [getattr(device, "period", None) for device in self.axes]
        # A device may have a part of that name, such as a signal generator's.
        periods = [None if hasattr(period, "name") else period for period in periods]
        return periods if self.scalar else periods[0]

    @property
    def names(self) -> tuple[str, ...] | None:
        """Where each control is a device of its own."""
        return tuple(axis.name for axis in self.axes) if self.scalar else None

    @property
    def units(self) -> Any:
        return self._units if self.scalar else self._units[0]

    @property
    def control_names(self) -> str:
        return ", ".join(device.name for device in self.controls)

    @property
    def objective_name(self) -> str:
        fields = (field for keys in self.keys_of.values() for field in keys)
        return stored_name(self.objective, fields, (device.name for device in self.detectors))

    def moves(self, point: Array, before: Array | None) -> list[list[Move]]:
        """In rounds, each of which must have ended before the next begins.

        A control is left alone if it was sent there `before`; if that is unknown, it is asked.
        """
        if not self.scalar:
            moves = [(self.axes[0], point.astype(self._types[0]))]
            return [] if before is not None and np.array_equal(point, before) else [moves]

        def targets(setting: Array) -> list[Any]:
            return [np.array(x, kind).item() for x, kind in zip(setting, self._types, strict=True)]

        now = targets(point)
        still = map(rests_at, self.axes, now) if before is None else map(eq, now, targets(before))
        return merged(list(zip(self.axes, now, strict=True)), list(still))

    def evaluate(self, readings: Mapping[str, Any]) -> tuple[float, str]:
        """The objective and no fault, or NaN and what was wrong with it."""
        first, self._evaluated = not self._evaluated, True
        try:
            value = value_of(self.objective, values(readings))
        except Exception as error:
            problem, self.broken = f"raised {sentence(error)}", self.broken or first
        else:
            if math.isfinite(value):
                return value, ""
            problem = f"was {value}"
        detectors = ", ".join(device.name for device in self.detectors)
        return (
            math.nan,
            f"{detectors}: the objective {self.objective_name.removesuffix('()')} {problem}",
        )

    def readback(self, readings: Mapping[str, Any]) -> Array:
        """Where the controls say that they are; NaN for one that does not."""
        found = (readings.get(field or "", {}).get("value") for field in self.readbacks)
        if self.readbacks and not self.scalar:
            return np.full(self.size or 0, np.nan if (row := next(found)) is None else row, float)
        return np.array([value if isinstance(value, Real) else np.nan for value in found], float)

    def _described(self, engine: Engine, device: Any) -> MsgGenerator[dict[str, Any] | None]:
        """Its fields in a row; None if it cannot say yet."""
        if not self.flyers:
            try:
                return (yield from engine.call(device.describe))
            except RuntimeError:  # Some detectors know their fields only once triggered.
                return None
        if device in self.flyers and device not in self.collectors:
            return {}
        flies = device in self.collectors
        keys = yield from engine.call(device.describe_collect if flies else device.describe)
        if keys and len(keys) == 1 and "dtype" not in (inner := next(iter(keys.values()))):
            keys = inner  # An older flyer names its one stream.
        if any("dtype" not in key or key.get("external") for key in (keys or {}).values()):
            raise ValueError(
                f"{device.name} writes files or streams of its own, which a run in bursts cannot "
                "match to its rows. Leave it out."
            )
        return keys and {field: dict(key) for field, key in keys.items()}

    def _choose_objective(self, fields: Mapping[str, Any], complete: bool) -> None:
        if self.flyers:  # The other detectors read the same in all rows of a table.
            fields = {f: key for d in self.collectors for f, key in self.keys_of[d.name].items()}
        scalars = [
            name
            for name, key in fields.items()
            if key["dtype"] != "string"
            and not key.get("external")
            and all(size == 1 for size in key["shape"])
        ]
        if self.objective is None:
            # A camera hints at its image, though it may not be able to say so before a trigger.
            images = [c for c in self.cameras if not {c.name, *hinted_fields(c)} & set(scalars)]
            detectors = [d for d in self.detectors if d not in images] or self.detectors
            hinted = [field for device in detectors for field in hinted_fields(device)]
            hinted = hinted or [d.name for d in detectors if d.name in fields or not complete]
            usable = [f for f in hinted if f in scalars or (f not in fields and not complete)]
            usable = usable or (scalars if self.flyers and len(scalars) == 1 else [])
            if len(usable) != 1:
                raise ValueError(
                    f"the detectors hint at {len(usable)} scalar fields, so give objective=: a "
                    f"function of the readings, or one of {', '.join(usable or scalars)}"
                )
            self.objective = usable[0]
        elif isinstance(self.objective, str) and complete and self.objective not in scalars:
            raise ValueError(
                f"the objective {self.objective!r} is not one of the devices' scalar fields: "
                + ", ".join(scalars)
            )


def check_keys(given: Any, what: str) -> None:
    """Bluesky would refuse a device's name only after the first move."""
    for key, value in given.items() if isinstance(given, Mapping) else ():
        if str(key).translate(LOOKALIKES) != str(key):
            raise ValueError(
                f"{what} {key!r}, and Bluesky can store none with '.' or '/'. Rename it. To "
                "label the controls with any text, give names=."
            )
        check_keys(value, what)


def _devices(role: str, given: Any) -> list[Any]:
    devices = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not devices:
        raise ValueError(f"{role} must hold at least one device")
    if len({getattr(device, "name", id(device)) for device in devices}) < len(devices):
        raise ValueError(f"{role} must not hold the same name twice")
    return devices


def _require(role: str, devices: list[Any], protocol: Any) -> None:
    for device in devices:
        if not (isinstance(device, protocol) and getattr(device, "name", None)):
            hint = ". For bursts, one control must play a table, and a detector must collect."
            hint *= plays_tables(device) or collects(device)
            raise TypeError(
                f"{role} must be named {protocol.__name__} devices, not {device!r:.60}{hint}"
            )


def _player(detectors: list[Any], controls: list[Any]) -> Any:
    collectors, control = list(filter(collects, detectors)), controls[0]
    if not (len(controls) == 1 and plays_tables(control) and collectors):
        return None
    # A motor of ophyd-async flies too, but not through a table.
    singly = isinstance(control, Movable) and all(isinstance(d, Readable) for d in collectors)
    return control if control in collectors or hasattr(control, "capacity") or not singly else None


def _row(position: Any) -> Any:
    """A player's, if it knows one. A single number that it reads is its signal."""
    return position if np.ndim(position) == 1 and np.isfinite(position).all() else None


def _parents(device: Any) -> Iterator[Any]:
    while (device := getattr(device, "parent", None)) is not None:
        yield device
