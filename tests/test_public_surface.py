"""All that a release offered by name is still there. ``public-RELEASE.json`` holds that, and never changes.

Objects are reached as a user's program reaches them, so the modules that define them are free to move.
"""

import argparse
import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import uvicorn

import e2e
import lm
from e2e.keywords import KeywordSearch
from e2e.search import CtcBeamSearch
from e2e.search.jsgf import read_grammar
from e2e.serving import serve
from tests import tones

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = {name: json.loads((FIXTURES / f"public-{name}.json").read_text()) for name in ("0.1", "f3c84c2")}

# The blank is now told from the labels. Taking it for label 0 gave wrong words where it was not.
CORRECTED = {"blank=0": "blank=None"}
# Networks now take a GPU where there is one. A program that names its device gets that one, as before.
CORRECTED |= {"device='cpu'": "device='auto'"}
# As `arguments` spells ``**search_settings``, which no caller has to give.
VARIADIC = {"*search_settings"}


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


def offered(cli, command):
    """A command's flags, and the choices of those that have some. Its parser knows the hidden ones too."""
    parsers, show = [], argparse.ArgumentParser.print_help
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(argparse.ArgumentParser, "print_help", lambda self: parsers.append(self) or show(self))
        done = cli(*command.split(), *["--help"] * (".help" not in command))
    assert done.status == 0, done.err
    actions = {flag: action for parser in parsers for flag, action in parser._option_string_actions.items()}
    spelt = re.findall(r"(?m)^  (--[\w.-]+) \{?([a-z][\w-]*(?:[,|][\w-]+)+)", done.out)
    choices = {flag: re.split("[,|]", values) for flag, values in spelt}
    choices |= {flag: list(action.choices) for flag, action in actions.items() if action.choices}
    return {*flags(done.out), *actions}, choices


def member_arguments(owner, name):
    """None for a property or an attribute."""
    return arguments(member) if inspect.isroutine(member := getattr(owner, name)) else None


def handed_objects(folder):
    """What the public functions and methods return, and what they pass to a user's own classes."""
    model, samples = e2e.load(FIXTURES / "transducer-v2.e2e"), tones.say("bad ace", np.random.default_rng(0))
    export, pasts, step = e2e.load(FIXTURES / "export-v1"), [], model.network.encoder.step
    model.network.encoder.step = lambda features, lengths, past: (
        pasts.append(past) or step(features, lengths, past)
    )
    stream, heard = model.stream(tones.RATE), model.transcribe(samples, tones.RATE)
    results = stream.feed(samples) + stream.finish()
    ngram, search = lm.load(FIXTURES / "ngram-v1.bin"), CtcBeamSearch(["", " ", "a"], blank=0)
    (folder / "words.gram").write_text("#JSGF V1.0;\ngrammar words;\npublic <word> = bad | ace;\n")
    return {
        "neural model": model,
        "exported model": export,
        "HMM": e2e.load(FIXTURES / "hmm-v2.e2e"),
        "DTW model": e2e.load(FIXTURES / "dtw-v2.e2e"),
        "model.network": model.network,
        "model.tokenizer": model.tokenizer,
        "model.normalizer": model.normalizer,
        "model.settings": model.settings,
        "model.origin": e2e.load(FIXTURES / "run-v2").origin,
        "hypothesis": heard,
        "word": heard.words[0],
        "stream": stream,
        "stream's result": results[-1],
        "past": pasts[0],
        "keyword hit": KeywordSearch(model, ["ace"]).find(samples, tones.RATE)[0],
        "n-gram": ngram,
        "neural LM": lm.load(FIXTURES / "lm-lstm-v1.e2e"),
        "lm.units": ngram.units,
        "live CTC search": search.live(10),
        "grammar": read_grammar(folder / "words.gram"),
    }


def routes(monkeypatch):
    """Each as ``METHOD path``. The server is built, but never listens."""
    apps = []
    monkeypatch.setattr(uvicorn.Server, "run", lambda server, *_, **__: apps.append(server.config.app))
    serve(e2e.load(FIXTURES / "export-v1"), port=0)
    return sorted(
        f"{method} {route.path}"
        for route in apps[0].routes
        for method in getattr(route, "methods", ["WEBSOCKET"])
    )


def pinned(section):
    """A test's case for each entry that any release has in `section`."""
    return [
        pytest.param(name, released, id=f"{release}-{name}")
        for release, sections in RELEASES.items()
        for name, released in sections.get(section, {}).items()
    ]


def assert_takes(today, released, name):
    released = [CORRECTED.get(each, each) for each in released]
    positional = [each for each in released if not each.startswith("*")]
    assert today[: len(positional)] == positional, name
    assert set(today) >= set(released), name
    assert all("=" in each or each in VARIADIC for each in set(today) - set(released)), name


@pytest.fixture(scope="module")
def handed(tmp_path_factory):
    return handed_objects(tmp_path_factory.mktemp("handed"))


@pytest.mark.parametrize(("module", "released"), pinned("python"))
def test_names_keep_their_arguments_and_gain_only_optional_ones(module, released):
    today = dict(surface(import_module(module)))
    for name, taken in released.items():
        assert_takes(today[name], taken, name)


@pytest.mark.parametrize(("kind", "released"), pinned("objects"))
def test_objects_that_users_are_handed_keep_their_members(handed, kind, released):
    for name, taken in released.items():
        today = member_arguments(handed[kind], name)
        assert (today is None) == (taken is None), name
        assert_takes(today or [], taken or [], name)


@pytest.mark.parametrize(("kind", "released"), pinned("constructors"))
def test_settings_keep_their_fields_and_defaults(handed, kind, released):
    assert_takes(arguments(type(handed[kind])), released, kind)


@pytest.mark.parametrize(("command", "released"), pinned("flags"))
def test_commands_keep_their_flags(cli, command, released):
    assert offered(cli, command)[0] >= set(released)


@pytest.mark.parametrize(("command", "released"), pinned("choices"))
def test_flags_keep_their_choices(cli, command, released):
    today = offered(cli, command)[1]
    for flag, values in released.items():
        assert set(today[flag]) >= set(values), flag


@pytest.mark.parametrize(("flag", "released"), pinned("fit's names"))
def test_fit_keeps_the_choices_that_its_help_does_not_list(cli, toy_data, tmp_path, flag, released):
    places = "--data.dir", toy_data, "--trainer.default_root_dir", tmp_path
    for name in released:
        done = cli("fit", *places, flag, name, "--data.batch_seconds=2", "--trainer.fast_dev_run=true")
        assert done.status == 0, done.err


@pytest.mark.parametrize(("command", "released"), pinned("recipes"))
def test_shipped_recipes_keep_their_names(cli, tmp_path, monkeypatch, command, released):
    monkeypatch.chdir(tmp_path)
    for recipe in released:
        done = cli(*command.split(), "--config", recipe, "--print_config")
        assert done.status == 0, done.err


@pytest.mark.parametrize("released", [each["routes"] for each in RELEASES.values() if "routes" in each])
def test_the_server_keeps_its_routes(monkeypatch, released):
    assert set(routes(monkeypatch)) >= set(released)
