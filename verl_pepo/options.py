"""Typed options: each one's type, default, bounds and help stand in one line, and pydantic checks its value."""

import dataclasses
import json
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Annotated, Any, Self, TypeVar, dataclass_transform, get_type_hints

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from verl_pepo.errors import UserError

Value = TypeVar("Value")


def option(default: Value, help: str = "", **bounds: float) -> Value:
    """Declares an option. `bounds` are any of gt, ge, lt and le."""
    return dataclasses.field(default=default, metadata={"help": help, "bounds": bounds})


@dataclass_transform(kw_only_default=True)
@dataclasses.dataclass(kw_only=True)
class Options:
    """A section of the config. Each annotated attribute of a subclass is an option."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, kw_only=True)

    @classmethod
    def key_of(cls, name: str) -> str:
        """Returns the name under which a user sets an option."""
        return name

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        fields = dataclasses.fields(cls)
        return {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}

    @classmethod
    def among(cls, section: Mapping[str, Any]) -> Self:
        """Reads the options from a section that has other keys too, such as one of veRL's."""
        return cls.checked(
            {field.name: section[field.name] for field in dataclasses.fields(cls) if field.name in section}
        )

    @classmethod
    def checked(cls, given: Any) -> Self:
        """Reads a section that holds nothing but these options. Those that it lacks get their defaults."""
        fields = {field.name: field for field in dataclasses.fields(cls)}
        if not isinstance(given, Mapping):
            raise UserError(f"{cls.key_of('').rstrip('.')} is a section. Set its options: {', '.join(fields)}.")
        for name in given.keys() - fields.keys():
            raise UserError(f"{cls.key_of(name)} is not an option. The options are: {', '.join(fields) or 'none'}.")
        for name, field in fields.items():
            if name not in given and field.default is field.default_factory is dataclasses.MISSING:
                raise UserError(f"{cls.key_of(name)} has no default. Set it.")
        options = cls(**given)
        kind: Any = cls
        for name, adapter in _adapters(kind).items():
            check_value(cls.key_of(name), getattr(options, name), adapter)
        options.check()
        return options

    def check(self) -> None:
        """Refuses, through `require`, what the options' types and bounds cannot express."""

    def require(self, option: str, holds: bool, expected: str) -> None:
        if not holds:
            raise UserError(f"{self.key_of(option)} must be {expected}, not {getattr(self, option)!r}.")


def check_value(key: str, value: Any, adapter: TypeAdapter) -> None:
    """Checks the value as JSON, in which a list passes for a tuple, but neither text nor true for a number."""
    try:
        adapter.validate_json(json.dumps(value, default=_plain), strict=True)
    except ValidationError as error:
        expected = dict.fromkeys(fault["msg"].removeprefix("Input should be ") for fault in error.errors())
        raise UserError(f"{key} must be {' or '.join(expected)}, not {value!r}.") from None


def _plain(container: Any) -> dict | list:
    """Converts one of OmegaConf's containers."""
    if not isinstance(container, Iterable):
        raise UserError(f"options must be numbers, text, booleans or lists of them, not {container!r}.")
    return dict(container) if isinstance(container, Mapping) else list(container)


@cache
def _adapters(kind: Any) -> dict[str, TypeAdapter]:
    hints, adapters = get_type_hints(kind, include_extras=True), {}
    for field in dataclasses.fields(kind):
        bounded: Any = Annotated[hints[field.name], Field(**field.metadata.get("bounds", {}))]
        adapters[field.name] = TypeAdapter(bounded, config=ConfigDict(allow_inf_nan=False))
    return adapters
