"""Controls that share their motors, such as a slit's centre and gap."""

from collections import Counter, defaultdict
from typing import Any

from focal_orch._ophyd import is_derived

Move = tuple[Any, Any]  # a device, and what to set it to


def axes_of(controls: list[Any]) -> list[Any]:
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


def merged(moves: list[Move], still: list[bool]) -> list[list[Move]]:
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
