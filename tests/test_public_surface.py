"""All that release 0.1 offered by name is still there. ``public-0.1.json`` is `surface` of that release."""

import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import pytest

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "public-0.1.json").read_text())

# The blank is now told from the labels. Taking it for label 0 gave wrong words where it was not.
CORRECTED = {"blank=0": "blank=None"}


def arguments(function):
    """Each as ``name``, ``name=default`` or, where it cannot be positional, ``*name=default``."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (each.kind >= each.VAR_POSITIONAL)
        + each.name
        + ("" if each.default is each.empty else f"={plain(each.default)}")
        for each in parameters
    ]


def plain(default):
    return repr(default) if isinstance(default, str | int | float | tuple | None) else "..."


def surface(module):
    for name in module.__all__:
        yield name, arguments(member := getattr(module, name))
        for base in member.__mro__ if inspect.isclass(member) else ():
            for method in vars(base) if base.__module__.partition(".")[0] in ("e2e", "lm") else ():
                if not method.startswith("_"):
                    yield f"{name}.{method}", arguments(getattr(member, method))


def flags(help_text):
    return sorted(set(re.findall(r"(?m)(?:^  |, )(--[\w.-]+)", help_text)))


@pytest.mark.parametrize("module", RELEASED["python"])
def test_names_keep_their_arguments_and_gain_only_optional_ones(module):
    today = dict(surface(import_module(module)))
    for name, released in RELEASED["python"][module].items():
        released = [CORRECTED.get(each, each) for each in released]
        positional = [each for each in released if not each.startswith("*")]
        assert today[name][: len(positional)] == positional, name
        assert set(today[name]) >= set(released), name
        assert all("=" in each for each in set(today[name]) - set(released)), name


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_commands_keep_their_flags(cli, command):
    assert set(flags(cli(*command.split(), "--help").out)) >= set(RELEASED["flags"][command])
