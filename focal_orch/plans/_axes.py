"""Anyone's controls, as one vector to set."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from numbers import Real
from operator import eq
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from focal_orch._ophyd import is_derived, rests_at
from focal_orch._runs import wavelengths
from focal_orch._space import Array
from focal_orch.plans._declared import Declared, configuration_of, declared_by, position_of
from focal_orch.plans._engine import Engine
from focal_orch.search._bounds import Bounds, span

Move = tuple[Any, Any]  # a device, and what to set it to

_MARGIN = 1e-3  # of a control's range, for an encoder's jitter


class Axes:
    """One device that takes an array, or several that each take a number."""

    def __init__(self, controls: list[Any], listed: bool, flies: bool) -> None:
        self.controls, self.axes, self._flies = controls, _axes_of(controls), flies
        self.control_names = ", ".join(device.name for device in controls)
        self.scalar = not flies and (listed or len(self.axes) > 1)
        self.declared: list[Declared] = []
        self.present: Array | None = None
        self.size: int | None = None  # how many numbers they take, if they can say
        self.readbacks: list[str | None] = []  # their own fields
        self._configuration: dict[str, Any] = {}
        self._margins: Array | float = 0.0

    def inspect_controls(self, engine: Engine, fields: Mapping[str, Any]) -> MsgGenerator[None]:
        for device in self.axes:
            self.declared.append((yield from declared_by(engine, device, fields, self._flies)))
        self._configuration = yield from configuration_of(engine, self.controls)
        places = [axis.position for axis in self.declared]
        if not self._flies and len(places) == 1 and places[0] is not None:
            self.scalar = not np.ndim(places[0])
        for device, place in zip(self.axes, places, strict=True):
            if np.ndim(place) > (not self.scalar) and not self._flies:
                raise ValueError(
                    "controls must be one movable that takes a flat array, or a list of scalar "
                    f"ones, and {device.name} has the shape {np.shape(place)}"
                )
        if (self.scalar or self.whole.any()) and any(axis.readback for axis in self.declared):
            self.readbacks = [axis.readback for axis in self.declared]
        self.present = self._setting(places)
        if self.scalar or np.ndim(places[0]):
            self.size = len(places if self.scalar else places[0])

    def locate(self, engine: Engine) -> MsgGenerator[Array | None]:
        """Where they are now."""
        places = []
        for device in self.axes:
            places.append((yield from position_of(engine, device))[1])
        return self._setting(places)

    def wavelengths(self, n: int) -> Array | None:
        """Of each control in nm, if a device declares them."""
        return wavelengths(self._configuration, list(self._configuration), n)

    @property
    def nm(self) -> Array | None:
        return self.wavelengths(self.size or 0)

    @property
    def whole(self) -> Array:
        """Which axes take only whole numbers."""
        return np.array([axis.whole is not None for axis in self.declared])

    def check_size(self, name: str, n: int) -> None:
        if self.size not in (None, n):
            raise ValueError(f"{name} has {n} controls, and {self.control_names} has {self.size}")

    def travel(self, n: int) -> Bounds:
        """The devices' own limits."""
        lows, highs = (np.hstack([axis.limits[side] for axis in self.declared]) for side in (0, 1))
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
        deadbands = np.array([axis.limits[2] for axis in self.declared])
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

    def moves(self, point: Array, before: Array | None) -> list[list[Move]]:
        """In rounds, each of which must have ended before the next begins.

        A control is left alone if it was sent there `before`; if that is unknown, it is asked.
        """
        if not self.scalar:
            moves: list[Move] = [(self.axes[0], point.astype(self.declared[0].kind))]
            return [] if before is not None and np.array_equal(point, before) else [moves]
        now = list(map(Declared.target, self.declared, point.tolist()))
        if before is None:
            still = map(rests_at, self.axes, now)
        else:
            still = map(eq, now, map(Declared.target, self.declared, before.tolist()))
        return _merged(list(zip(self.axes, now, strict=True)), list(still))

    def readback(self, readings: Mapping[str, Any]) -> Array:
        """Where the controls say that they are; NaN for one that does not."""
        found = (readings.get(field or "") for field in self.readbacks)
        if self.readbacks and not self.scalar:
            return np.full(self.size or 0, np.nan if (row := next(found)) is None else row, float)
        return np.array([value if isinstance(value, Real) else np.nan for value in found], float)

    def _setting(self, places: list[Any]) -> Array | None:
        """A single number that a player reads is its signal, and NaN means that it is lost."""
        lost = self._flies and not (np.ndim(places[0]) == 1 and np.isfinite(places[0]).all())
        return None if lost or any(p is None for p in places) else np.hstack(places).astype(float)


def _axes_of(controls: list[Any]) -> list[Any]:
    """The controls, with each of ophyd's pseudo positioners replaced by its axes."""
    axes = [axis for device in controls for axis in getattr(device, "pseudo_positioners", [device])]
    for axis in axes:
        if (whole := _pseudo_positioner(axis)) is None:
            continue
        if any(whole is device for device in controls) and any(axis is c for c in controls):
            raise ValueError(f"controls holds both {whole.name} and its axis {axis.name}; drop one")
        for motor in set(whole.real_positioners) & set(axes):
            raise ValueError(
                f"{axis.name} moves {motor.name}, so they cannot both be controls. Give either "
                f"pseudo axes or real motors of {whole.name}."
            )
    return axes


def _merged(moves: list[Move], still: list[bool]) -> list[list[Move]]:
    """The moves in rounds, such that no move of a round undoes another.

    The axes of a pseudo positioner become one move, as in Bluesky's `mv`. The derived signals of
    an ophyd-async device cannot be merged, so they take turns. A control that is `still` is left
    out, unless it shares motors with one that moves, whose errors would add up in it.
    """
    rounds: dict[int, list[Move]] = defaultdict(list)
    targets: dict[Any, dict[str, float]] = defaultdict(dict)
    turns: Counter[Any] = Counter()
    moving = {
        id(_motors(device))
        for (device, _), is_still in zip(moves, still, strict=True)
        if not is_still
    }
    for device, value in moves:
        if id(_motors(device)) not in moving:
            continue
        if (whole := _pseudo_positioner(device)) is not None:
            targets[whole][device.attr_name] = value
        elif is_derived(device):
            rounds[turns[device.parent]].append((device, value))
            turns[device.parent] += 1
        else:
            rounds[0].append((device, value))
    for whole, target in targets.items():
        if len(target) == len(whole.pseudo_positioners):
            rounds[0].append((whole, whole.PseudoPosition(**target)))
        elif len(target) == 1:
            rounds[0] += [(getattr(whole, name), value) for name, value in target.items()]
        else:
            rounds[0].append((whole, target))
    return list(rounds.values())


def _motors(axis: Any) -> Any:
    """The device that has them."""
    return axis.parent if is_derived(axis) or _pseudo_positioner(axis) is not None else axis


def _pseudo_positioner(axis: Any) -> Any:
    parent = getattr(axis, "parent", None)
    return parent if axis in getattr(parent, "pseudo_positioners", ()) else None
