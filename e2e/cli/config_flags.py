"""Building a config of nested frozen dataclasses from a YAML file and dotted flags."""

import argparse
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any, Generic, Literal, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

import docstring_parser
import jsonargparse

from e2e.data.yamlfile import read_yaml
from lm.support.errors import InputError, did_you_mean

Config = TypeVar("Config")


class _Field(NamedTuple):
    """One setting of a config: its type hint, default value and help text."""

    hint: Any
    default: Any
    help: str


class ConfigFlags(Generic[Config]):
    """The flags of a config class: ``--features.kind plp`` sets ``config.features.kind``.

    The help texts come from the ``Args:`` sections of the classes' docstrings. A section that is None by
    default is switched on by setting any of its fields.
    """

    def __init__(self, kind: type[Config]) -> None:
        self.defaults = kind()
        self.fields = dict(_leaf_fields(self.defaults))

    def add_to(self, parser: argparse.ArgumentParser) -> None:
        """Add ``--config`` and one flag for each setting to `parser`."""
        group = parser.add_argument_group("config", "Flags may be spelt with - or _.")
        group.add_argument(
            "--config", type=Path, metavar="FILE.yaml", help="a file with the keys below; a flag overrides it"
        )
        for key, field in self.fields.items():
            described = f"{field.help} (default: {json.dumps(field.default, default=str)})".replace("%", "%%")
            shown = "--" + key.replace("_", "-")
            underscored = "--" + key
            group.add_argument(shown, dest=f".{key}", metavar=_type_description(field.hint), help=described)
            if underscored != shown:
                group.add_argument(underscored, dest=f".{key}", help=argparse.SUPPRESS)

    def build(self, args: argparse.Namespace) -> Config:
        """Return the config: its defaults, overridden by the ``--config`` file and then by the flags."""
        values = {}
        if args.config:
            content = read_yaml(args.config)
            try:
                values = dict(self._from_file(content))
            except InputError as error:
                raise InputError(f"{args.config}: {error}") from error
        for key in self.fields:
            if (given := getattr(args, f".{key}")) is not None:
                values[key] = self._converted(key, given)
        return _with_values(self.defaults, values)

    def _from_file(self, content: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
        """Yield the dotted key and the converted value of each setting in a YAML mapping."""
        for name, value in content.items():
            key = prefix + str(name).replace("-", "_")
            if key in self.fields:
                yield key, self._converted(key, value)
            elif not any(known.startswith(f"{key}.") for known in self.fields):
                raise self._unknown_key_error(key)
            elif isinstance(value, dict):
                yield from self._from_file(value, f"{key}.")
            elif value is not None:
                raise InputError(f"{key} is a section. Put its keys below it, indented.")

    def _unknown_key_error(self, key: str) -> InputError:
        sections = {known.rpartition(".")[0] for known in self.fields}
        misplaced = [known for known in self.fields if known.rpartition(".")[2] == key.rpartition(".")[2]]
        hint = f" Did you mean {misplaced[0]}?" if misplaced else did_you_mean(key, {*self.fields, *sections})
        return InputError(f"{key} is not a config key.{hint}")

    def _converted(self, key: str, value: Any) -> Any:
        """Convert `value` to the type of the setting `key`, or raise InputError."""
        hint = self.fields[key].hint
        parser = jsonargparse.ArgumentParser(exit_on_error=False)
        parser.add_argument("--value", type=hint)
        if value is not None or type(None) in get_args(hint):
            with suppress(jsonargparse.ArgumentError):
                return parser.parse_object({"value": value}).value
        suggestion = did_you_mean(str(value), get_args(hint)) if get_origin(hint) is Literal else ""
        raise InputError(f"{key} must be {_type_description(hint)}, not {value!r}.{suggestion}")


def _section_class(hint: Any) -> Any:
    """Return the dataclass in a hint such as ``Section`` or ``Section | None``, or None if there is none."""
    return next((kind for kind in (hint, *get_args(hint)) if is_dataclass(kind)), None)


def _leaf_fields(config: Any, prefix: str = "") -> Iterator[tuple[str, _Field]]:
    """Yield the dotted key and the description of each setting of a config and its sections."""
    hints = get_type_hints(type(config))
    helps = {entry.arg_name: entry.description for entry in docstring_parser.parse(config.__doc__).params}
    for name in (field.name for field in fields(config)):
        if section := _section_class(hints[name]):
            yield from _leaf_fields(getattr(config, name) or section(), f"{prefix}{name}.")
        else:
            yield prefix + name, _Field(hints[name], getattr(config, name), helps.get(name) or "")


def _type_description(hint: Any) -> str:
    """Describe the values of a type for help and error messages, such as ``INTEGER|null``."""
    if get_origin(hint) is Literal:
        return "|".join(map(str, get_args(hint)))
    if get_origin(hint) in (tuple, list):
        return "LIST"
    names = {int: "INTEGER", float: "NUMBER", bool: "true|false", type(None): "null"}
    return names.get(hint) or "|".join(map(_type_description, get_args(hint))) or "TEXT"


def _with_values(config: Any, values: Mapping[str, Any], prefix: str = "") -> Any:
    """Return a copy of `config` with `values`, which have dotted keys."""
    changes = {}
    for name, hint in get_type_hints(type(config)).items():
        key = prefix + name
        if key in values:
            changes[name] = values[key]
        elif any(given.startswith(f"{key}.") for given in values):
            changes[name] = _with_values(getattr(config, name) or _section_class(hint)(), values, f"{key}.")
    try:
        return replace(config, **changes)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from error
