"""Anyone's detectors and controls, and the fields that they give a row."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

from bluesky.protocols import Movable, Readable, Triggerable
from bluesky.utils import MsgGenerator

from focal_orch._bluesky import collects, plays_tables
from focal_orch._ophyd import has_idle_trigger, preparation
from focal_orch._runs._objective import Objective, stored_name
from focal_orch._runs._schema import OWN_FIELDS
from focal_orch.plans._axes import Axes
from focal_orch.plans._camera import refuse_frames
from focal_orch.plans._declared import hinted_fields
from focal_orch.plans._engine import Engine

_CAPACITY = 1000  # rows of a table, for a device that does not say
LOOKALIKES = str.maketrans("./", "．／")  # for what no key of Bluesky's documents may hold


class Rig(Axes):
    """The devices of a run. `inspect` asks them what they are, and moves nothing."""

    def __init__(
        self, detectors: Any, controls: Any, objective: Objective, labels: Sequence[str] = ()
    ) -> None:
        if reserved := {*labels} & {*OWN_FIELDS}:
            raise ValueError(f"every shot has a field {reserved.pop()} already")
        self.labels, listed = labels, isinstance(controls, Sequence)
        self.detectors, controls = _devices("detectors", detectors), _devices("controls", controls)
        self.player = _player(self.detectors, controls)  # the control that plays tables
        self.collectors = [d for d in self.detectors if self.player is not None and collects(d)]
        self.flyers = [d for d in self.collectors if d is not self.player]  # with the player last
        self.flyers += [self.player] if self.collectors else []
        _require("detectors", [d for d in self.detectors if d not in self.collectors], Readable)
        _require("controls", [] if self.flyers else controls, Movable)
        super().__init__(controls, listed, bool(self.flyers))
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
        self.fields: dict[str, Any] | None = None  # the data keys, if all are known
        self.prefix = ""  # of the plan's own fields in a row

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
        self.fields = fields if complete else None
        for camera in self.cameras:
            if (settings := (yield from engine.call(partial(preparation, camera)))) is not None:
                self.preparations.append((camera, settings))
        taken = {name.lower() for name in fields}  # A catalog's SQL does not tell the cases apart.
        while any(self.prefix + name in taken for name in (*OWN_FIELDS, *self.labels)):
            self.prefix += "focal_"
        yield from self.inspect_controls(engine, fields)

    def rows(self, burst: int | None) -> int | None:
        """The most that a table may have, by `burst` and by the device; None for single shots."""
        declared = getattr(self.player, "capacity", None)
        sizes = [int(size) for size in (burst, declared) if isinstance(size, Integral)]
        return min(sizes, default=_CAPACITY) if self.flyers else None

    @property
    def readings(self) -> list[str]:
        """The names of the fields that are known."""
        return [field for keys in self.keys_of.values() for field in keys]

    @property
    def objective_name(self) -> str:
        return stored_name(self.objective, self.readings, (d.name for d in self.detectors))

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


def _parents(device: Any) -> Iterator[Any]:
    while (device := getattr(device, "parent", None)) is not None:
        yield device
