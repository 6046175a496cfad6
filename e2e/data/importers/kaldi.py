"""Kaldi data folders: ``wav.scp``, ``text``, and optionally ``segments`` and ``utt2spk``."""

import re
import shlex
from collections.abc import Iterator
from pathlib import Path

from e2e.audio.channels import side_named
from e2e.data.importers.corpus import Corpus, Entry, span
from e2e.data.importers.tree import Tree
from e2e.formats.fields import parse_seconds
from lm.support.errors import InputError, some
from lm.support.textfile import numbered_lines

# For each program: its options that only choose an encoding, and whether each takes a value.
_READERS = {
    "flac": dict.fromkeys(("-c", "-d", "-s", "--stdout", "--decode", "--silent", "--totally-silent"), False),
    "sph2pipe": {"-p": False, "-u": False, "-a": False, "-f": True, "-c": True},
    "sox": dict.fromkeys(("-q", "-R", "-D", "-G", "-L", "-V0", "-V1"), False)
    | dict.fromkeys(("-t", "-r", "-b", "-c", "-e", "--type", "--rate", "--bits", "--channels"), True),
}
_WINDOWS_PATH = re.compile(r"\b[A-Za-z]:\\\S*")
_CHANNEL = {"sph2pipe": re.compile(r"(?:^| )-c (\S*)"), "sox": re.compile(r" remix (\d+)")}
_SHELL_SYNTAX = re.compile(r"[|;&<>`$\n]")

Table = dict[str, tuple[str, str]]
"""key -> (the file and line, the rest of the line)"""


def read_kaldi(tree: Tree) -> Corpus | None:
    names = ("wav.scp", "text", "segments", "utt2spk") if tree.file else ("wav.scp",)
    folders = [path.parent for path in tree.files if path.name in names]
    folders = [path for path in folders if (path / "text").is_file() and (path / "wav.scp").is_file()]
    if not folders:
        return None
    corpus = Corpus("Kaldi")
    for folder in _originals(tree, tree.choose(folders, corpus), corpus):
        with corpus.noting():
            _read_folder(tree, folder, corpus)
    return corpus


def _originals(tree: Tree, folders: list[Path], corpus: Corpus) -> list[Path]:
    """Without the copies that recipes make: ``train/split4/1``, and ``train_sp`` beside ``train``."""
    folders = [folder for folder in folders if set(folders).isdisjoint(folder.parents)]
    # ESPnet copies data/ into dump/.
    folders = [f for f in folders if "dump" not in f.relative_to(tree.root).parts] or folders
    names = {folder.name for folder in folders}
    main = next((name for name in ("train_nodev", "train") if name in names), None)
    copies = [path for path in folders if main not in (None, path.name) and tree.split_of(path) == "train"]
    if copies:
        corpus.notes.append(f"Not read, as they look derived from {main}: {some(copies)}.")
    return [folder for folder in folders if folder not in copies]


def _read_folder(tree: Tree, folder: Path, corpus: Corpus) -> None:
    recordings, texts, segments, speakers = (
        _table(folder / name, corpus) for name in ("wav.scp", "text", "segments", "utt2spk")
    )
    listing, split = "segments" if segments else "wav.scp", tree.split_of(folder)
    for name, (where, text) in texts.items():
        with corpus.noting():
            if name not in (segments or recordings):
                raise InputError(f"{where}: {name} is not in {listing}.")
            recording, start, duration, channel = name, 0.0, None, None
            if segments:
                where = segments[name][0]
                recording, start, duration, channel = _segment(*segments[name], recordings)
            source, value = recordings[recording]
            with corpus.noting(source):
                file, piped = piped_file(value) if value.endswith("|") else (value, None)
                audio, speaker = tree.find_audio(file, folder), speakers.get(name, ("", name))[1]
                # Without speakers, Kaldi's utt2spk maps each utterance to itself.
                named = None if speaker in (name, "") else speaker
                channel = channel if piped is None else piped
                corpus.entries.append(Entry(where, audio, text, name, named, split, start, duration, channel))
    if untranscribed := [name for name in segments or recordings if name not in texts]:
        corpus.notes.append(f"Left out, as {folder / 'text'} has no line for them: {some(untranscribed)}.")


def _keyed_lines(path: Path) -> Iterator[tuple[str, str, str]]:
    """The file and line, the first word, and the rest, of each line that is not blank."""
    for number, line in numbered_lines(path):
        if fields := line.strip().split(maxsplit=1):
            yield f"{path}:{number}", fields[0], "".join(fields[1:])


def _table(path: Path, corpus: Corpus) -> Table:
    table: Table = {}
    for where, key, value in _keyed_lines(path) if path.is_file() else ():
        if key in table:
            corpus.problems.append(f"{where}: duplicate id {key}, first used at {table[key][0]}.")
        table.setdefault(key, (where, value))
    return table


def _segment(where: str, line: str, recordings: Table) -> tuple[str, float, float | None, int | None]:
    """``RECORDING START END [CHANNEL]``, where an end of -1 is the end of the recording."""
    try:
        if len(fields := line.split()) not in (3, 4):
            raise InputError("expected UTTERANCE RECORDING START END.")
        if fields[0] not in recordings:
            raise InputError(f"the recording {fields[0]} is not in wav.scp.")
        start = parse_seconds(fields[1], "start") or 0.0
        end = None if re.fullmatch(r"-1(\.0*)?", fields[2]) else parse_seconds(fields[2], "end")
        if fields[3:] and not re.fullmatch("[0-9]{1,3}", fields[3]) and side_named(fields[3]) is None:
            raise InputError(f"the channel {fields[3][:40]} is not a number from 0 up.")
        channel = next((int(field) if field.isdigit() else side_named(field) for field in fields[3:]), None)
        return fields[0], start, None if end is None else span(start, end), channel
    except InputError as error:
        raise InputError(f"{where}: {error}") from error


def piped_file(command: str) -> tuple[str, int | None]:
    """The file that a plain decoding command reads, and the channel that it takes. Nothing is run."""
    command = command.strip().removesuffix("|")
    refusal = InputError(
        f"`{command.strip()[:200]}` is a command, and commands are never run. Only plain flac, sox and "
        "sph2pipe readers are understood: convert the audio first, and name the file."
    )
    try:
        program, *words = shlex.split(_WINDOWS_PATH.sub(lambda path: path[0].replace("\\", "/"), command))
    except ValueError:
        raise refusal from None
    program = Path(program).name.removesuffix(".exe")
    if program not in _READERS or _SHELL_SYNTAX.search(command):
        raise refusal
    if program == "flac":  # -cds is -c -d -s
        words = [w for word in words for w in _unbundled(word)]
    options, operands, remaining = _READERS[program], [], iter(words)
    for word in remaining:
        if word not in options:
            operands.append(word)
        elif options[word]:
            next(remaining, None)
    # sox names its output, and may then change the rate or the channels.
    rest = r"-( (rate( -\w)* [\d.]+k?|channels 1|remix (-|\d+)|dither))*" if program == "sox" else ""
    if not operands or operands[0].startswith("-") or not re.fullmatch(rest, " ".join(operands[1:])):
        raise refusal
    if not (picked := program in _CHANNEL and _CHANNEL[program].search(" ".join(words))):
        return operands[0], None
    if not re.fullmatch("[1-9][0-9]?", picked[1]):  # both programs count from 1
        raise refusal
    return operands[0], int(picked[1]) - 1


def _unbundled(word: str) -> list[str]:
    return [f"-{letter}" for letter in word[1:]] if re.fullmatch("-[a-z]+", word) else [word]
