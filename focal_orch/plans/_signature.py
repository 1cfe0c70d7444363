"""Our plans' signatures, as a server such as blueapi needs them to take a plan from JSON."""

import functools
import inspect
from collections.abc import Callable, Iterator
from inspect import Parameter
from types import NoneType, UnionType
from typing import Any, TypeVar, cast, get_args, get_type_hints

from bluesky.protocols import Flyable, Movable, Readable
from bluesky.utils import plan

F = TypeVar("F", bound=Callable[..., Any])

_DEVICES = {  # It finds a device by its name only where a protocol is asked for.
    "detectors": list[Readable | Flyable] | Readable | Flyable,
    "controls": list[Movable | Flyable] | Movable | Flyable,
}
# It passes every keyword, so each needs a default that stands for none given. That is None, but
# for these, where None lifts what an earlier run kept to.
_NOT_GIVEN = {"limits": "inherit", "timeout": "inherit"}


def public_plan(function: F) -> F:
    """Bluesky's `plan`, with the `**keywords: Unpack[...]` spelt out, and types that JSON has."""
    signature = inspect.signature(function)
    parameters = list(_spelt_out(function))
    defaults = {p.name: p.default for p in parameters if p.name not in signature.parameters}
    made = plan(function)

    @functools.wraps(made)
    def public(*args: Any, **keywords: Any) -> Any:
        for name, default in defaults.items():
            if isinstance(given := keywords.get(name), type(default)) and given == default:
                keywords.pop(name, None)
        return made(*args, **keywords)

    public.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    public.__annotations__ = {p.name: p.annotation for p in parameters}
    public.__annotations__["return"] = signature.return_annotation
    return cast(F, public)


def _spelt_out(function: Callable[..., Any]) -> Iterator[Parameter]:
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind != Parameter.VAR_KEYWORD:
            yield parameter.replace(annotation=_DEVICES.get(name, _simple(parameter.annotation)))
            continue
        for keyword, kind in get_type_hints(get_args(parameter.annotation)[0]).items():
            default = _NOT_GIVEN.get(keyword)
            kind = Any if default else _simple(kind | None)
            yield Parameter(keyword, Parameter.KEYWORD_ONLY, default=default, annotation=kind)


def _simple(kind: Any) -> Any:
    choices = get_args(kind) if isinstance(kind, UnionType) else [kind]
    return kind if all(one in (int, float, bool, str, NoneType) for one in choices) else Any
