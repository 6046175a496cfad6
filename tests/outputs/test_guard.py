"""No command and no function replaces an input, or a file of another kind than it writes."""

import argparse
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

import e2e
from e2e.cli.main import COMMANDS
from e2e.cli.parser import Parser
from e2e.outputs import kinds
from e2e.outputs.folder import OutputFolder
from e2e.outputs.joined_file import JoinedFile, Part
from lm.support.atomic import write_text
from lm.support.errors import InputError
from tests.tones import RATE, say

FIXTURES = Path(__file__).parents[1] / "fixtures"
# These have Lightning's parser, and write only into a run's folder: see test_folders.py.
LIGHTNING_COMMANDS = ("fit", "validate", "test", "predict", "lm fit")
SOUNDS_LIKE_OUTPUT = re.compile(r"out|csv|save|dest|report|log|dump")


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FIXTURES / "export-v1", "deploy")
    for name in ("e1", "e2"):
        shutil.copytree(FIXTURES / "evaluation", name)
    shutil.copy(FIXTURES / "manifest.jsonl", "dev.jsonl")
    shutil.copy(FIXTURES / "dtw-v2.e2e", "model.e2e")
    for name in ("a.flac", "b.flac"):
        soundfile.write(name, say("bad", np.random.default_rng(0)), RATE)
    shutil.copy("a.flac", "recording")
    for name in ("r.txt", "h.txt"):
        Path(name).write_text("good morning\n")
    Path("link.txt").symlink_to("r.txt")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def parsers(cli, monkeypatch, command):
    """Yield the words and the parser of a command, or of each of its subcommands."""
    if command in LIGHTNING_COMMANDS:
        return
    found = []
    with monkeypatch.context() as patch:
        patch.setattr(argparse.ArgumentParser, "print_help", lambda self: found.append(self))
        usage = cli(*command.split(), "--help").out
    if found:
        assert isinstance(found[0], Parser), f"e2e {command} must use the parser that guards its outputs"
        yield command.split(), found[0]
    else:
        subcommands = re.findall(r"(?m)^  ([a-z]+)  ", usage)
        assert subcommands, usage
        for name in subcommands:
            yield from parsers(cli, monkeypatch, f"{command} {name}")


def command_line(parser, values):
    """Arguments with these values, by their `dest`, and a placeholder for whatever else is required."""
    line = []
    for action in parser._actions:
        if action.dest in values or action.required:
            line += [*action.option_strings[:1], values.get(action.dest, "absent")]
    return line


@pytest.mark.parametrize("command", COMMANDS)
def test_no_output_of_any_command_replaces_any_of_its_path_arguments(cli, monkeypatch, command):
    Path("input").write_text("\n")  # it is of no kind, so only being an input protects it
    Path("symlink").symlink_to("input")
    Path("hardlink").hardlink_to("input")
    before = contents()
    for words, parser in parsers(cli, monkeypatch, command):
        paths = [
            action
            for action in parser._actions
            if action.nargs != 0 and not action.choices and action.type in (None, str, Path)
        ]
        outputs = [action.dest for action in paths if action.dest in parser.outputs]
        for action in paths:
            may_write = SOUNDS_LIKE_OUTPUT.fullmatch(action.dest) or re.search(
                r"^write|to write", action.help or ""
            )
            assert action.dest in outputs or not may_write, f"declare {action.dest} with add_output"
        for output in outputs:
            cause = "one of the inputs" if parser.outputs[output] else "must be a folder"
            for action in paths:
                for spelling in ("e1/../input", "symlink", "hardlink") if action.dest != output else ():
                    result = cli(*words, *command_line(parser, {action.dest: "input", output: spelling}))
                    assert result.status == 2 and cause in result.err, (words, action.dest, result.err)
            for other_kind in ("recording", "dev.jsonl", "deploy/encoder.onnx", "deploy/tokens.txt"):
                result = cli(*words, *command_line(parser, {output: other_kind}))
                assert result.status == 2 and result.err.startswith(f"error: {other_kind}: ")
    assert contents() == before


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("tune model.e2e dev.jsonl --out dev.jsonl", "one of the inputs"),
        ("tune deploy dev.jsonl --out deploy/settings.yaml", "one of the inputs"),
        ("score r.txt h.txt --csv r.txt", "one of the inputs"),
        ("score link.txt h.txt --csv r.txt", "one of the inputs"),
        ("compare e1 e2 --out e1/hyp.jsonl", "not replaced by a web page"),
        ("combine e1 e2 --out e1/hyp.jsonl", "is not replaced"),
        ("transcribe model.e2e --out a.flac b.flac", "holds audio or video"),
        ("transcribe model.e2e --out new.flac b.flac", "does not suit"),
        ("transcribe model.e2e b.flac --out new.xlsx", "does not suit"),
        ("transcribe model.e2e b.flac --out new.csv", "not a format that this command writes"),
        ("transcribe deploy b.flac --out deploy/lm.bin", "one of the inputs"),
        ("transcribe model.e2e b.flac --out deploy/lm.bin", "holds an n-gram LM"),
        ("transcribe model.e2e b.flac --format json --out dev.jsonl", "holds a corpus's manifest"),
        ("lm ngram r.txt --out h.txt", "holds plain text"),
        ("baseline dtw --data dev.jsonl --out deploy/lm.bin --force", "holds an n-gram LM"),
    ],
)
def test_commands_that_would_destroy_a_file_are_refused(cli, command, cause):
    before = contents()
    result = cli(*command.split())
    assert result.status == 2 and cause in result.err
    assert contents() == before


@pytest.mark.parametrize(
    "call",
    [
        lambda: e2e.tune("model.e2e", "dev.jsonl", "dev.jsonl"),
        lambda: e2e.tune("deploy", "dev.jsonl", "deploy/settings.yaml"),
        lambda: e2e.evaluate("model.e2e", "e1/hyp.jsonl", "e1", overwrite=True),
        lambda: e2e.score("r.txt", "h.txt").save_csv("link.txt"),
        lambda: e2e.Transcript("yes").save("a.flac", "txt"),
        lambda: e2e.Transcript("yes").save("dev.jsonl"),
    ],
)
def test_functions_that_would_destroy_a_file_are_refused(call):
    before = contents()
    with pytest.raises(InputError, match=r"one of the inputs|is not replaced"):
        call()
    assert contents() == before


@pytest.mark.parametrize(
    "command",
    [
        "score r.txt h.txt --csv scores.csv",
        "compare e1 e2 --out report.html",
        "combine r.txt h.txt --out vote.jsonl",
        "combine r.txt h.txt --out vote",
        "lm convert deploy/lm.bin --out lm.arpa",
        "lm convert deploy/lm.bin --out lm.arpa.gz",
        "lm convert deploy/lm.bin --out copy.bin",
    ],
)
def test_an_earlier_output_is_replaced(cli, command):
    for _ in range(2):
        result = cli(*command.split())
        assert result.status == 0, result.err


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("hybrid-v1.e2e", kinds.MODEL),
        ("ngram-v1.bin", kinds.NGRAM),
        ("ngram-pieces-v1.arpa", kinds.NGRAM),
        ("tuned-v1.yaml", kinds.SETTINGS),
        ("tuned.trials.json", kinds.TRIALS),
        ("run-v1/recipe.yaml", kinds.RECIPE),
        ("f3c84c2/scratch/both.yaml", kinds.SETTINGS),
        ("f3c84c2/scratch/both.trials.json", kinds.TRIALS),
        ("f3c84c2/whisper/config.json", kinds.JSON),
    ],
)
def test_the_kinds_of_released_files(name, kind):
    assert kinds.kind_of(FIXTURES / name) is kind


def test_a_folder_keeps_a_file_that_appears_during_the_work():
    with OutputFolder("out") as folder:
        folder.check(["a.txt"])
        write_text("out/b.txt", "ours")
        Path("out/a.txt").write_text("theirs")
        with pytest.raises(InputError, match="not written by this command"):
            write_text("out/a.txt", "ours")
    assert Path("out/a.txt").read_text() == "theirs"


def test_a_journal_that_was_cut_off_loses_only_its_last_part():
    first = JoinedFile(Path("all.txt"))
    first.add("a", Part("yes\n", 1))
    first.add("b", Part("no\n", 1))
    first.journal.write_bytes(first.journal.read_bytes()[:-5])
    JoinedFile(Path("all.txt")).add("c", Part("go\n", 1))
    assert list(JoinedFile(Path("all.txt")).parts) == ["a", "c"]


def test_records_of_version_1_are_read():
    shutil.copytree(FIXTURES / "outputs-v1", "out")
    assert OutputFolder("out").source_of("a.txt") == "source of a"
    assert JoinedFile(Path("out/all.txt")).parts == {"source of a": Part("a\tyes\n", 1)}
