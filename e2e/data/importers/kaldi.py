"""Importer for Kaldi and ESPnet data directories."""

import re
import shlex
from dataclasses import dataclass
from pathlib import Path

from e2e.audio.channels import parse_channel_side
from e2e.data.importers.corpus import CorpusEntry, ImportedCorpus, segment_duration
from e2e.data.importers.tree import FileTree
from e2e.formats.fields import parse_seconds
from lm.support.errors import InputError, abbreviated_list
from lm.support.textfile import numbered_lines

# The decoders that a pipe in wav.scp may name. Each has its harmless options, and whether they take a value.
_DECODER_OPTIONS = {
    "flac": dict.fromkeys(("-c", "-d", "-s", "--stdout", "--decode", "--silent", "--totally-silent"), False),
    "sph2pipe": {"-p": False, "-u": False, "-a": False, "-f": True, "-c": True},
    "sox": dict.fromkeys(("-q", "-R", "-D", "-G", "-L", "-V0", "-V1"), False)
    | dict.fromkeys(("-t", "-r", "-b", "-c", "-e", "--type", "--rate", "--bits", "--channels"), True),
}
_WINDOWS_PATH = re.compile(r"\b[A-Za-z]:\\\S*")
_CHANNEL_OPTION = {"sph2pipe": re.compile(r"(?:^| )-c (\S*)"), "sox": re.compile(r" remix (\d+)")}
_SHELL_SYNTAX = re.compile(r"[|;&<>`$\n]")

_KaldiTable = dict[str, tuple[str, str]]
"""For each key, the file and line where it stands, and the rest of that line."""


@dataclass(frozen=True)
class _KaldiSegment:
    """A line of ``segments``, in seconds. The defaults stand for the whole recording."""

    recording: str
    start: float = 0.0
    duration: float | None = None
    channel: int | None = None


def read_kaldi(tree: FileTree) -> ImportedCorpus | None:
    """Import each folder that has ``wav.scp`` and ``text``, with ``segments`` and ``utt2spk`` if present."""
    names = ("wav.scp", "text", "segments", "utt2spk") if tree.file else ("wav.scp",)
    folders = [path.parent for path in tree.files if path.name in names]
    folders = [path for path in folders if (path / "text").is_file() and (path / "wav.scp").is_file()]
    if not folders:
        return None
    corpus = ImportedCorpus("Kaldi")
    for folder in _without_copies(tree, tree.select_index_files(folders, corpus), corpus):
        with corpus.collect_problems():
            _read_folder(tree, folder, corpus)
    return corpus


def _without_copies(tree: FileTree, folders: list[Path], corpus: ImportedCorpus) -> list[Path]:
    """Return the folders without recipes' copies, such as ``train/split4/1`` or ``train_sp``."""
    folders = [folder for folder in folders if set(folders).isdisjoint(folder.parents)]
    # ESPnet copies data/ into dump/.
    folders = [path for path in folders if "dump" not in path.relative_to(tree.root).parts] or folders
    names = {folder.name for folder in folders}
    main = next((name for name in ("train_nodev", "train") if name in names), None)
    copies = [path for path in folders if main not in (None, path.name) and tree.split_of(path) == "train"]
    if copies:
        corpus.notes.append(f"Skipped folders that look like copies of {main}: {abbreviated_list(copies)}.")
    return [folder for folder in folders if folder not in copies]


def _read_folder(tree: FileTree, folder: Path, corpus: ImportedCorpus) -> None:
    recordings, texts, segments, speakers = (
        _read_table(folder / name, corpus) for name in ("wav.scp", "text", "segments", "utt2spk")
    )
    index_name = "segments" if segments else "wav.scp"
    split = tree.split_of(folder)
    for name, (where, text) in texts.items():
        with corpus.collect_problems():
            if name not in (segments or recordings):
                raise InputError(f"{where}: {name} is not in {index_name}.")
            segment = _KaldiSegment(recording=name)
            if segments:
                where, line = segments[name]
                segment = _parse_segment(where, line, recordings)
            scp_where, scp_value = recordings[segment.recording]
            with corpus.collect_problems(scp_where):
                file, piped_channel = piped_file(scp_value) if scp_value.endswith("|") else (scp_value, None)
                speaker = speakers[name][1] if name in speakers else ""
                entry = CorpusEntry(
                    where,
                    tree.find_audio(file, folder),
                    text,
                    id=name,
                    # Without speakers, Kaldi's utt2spk maps each utterance to itself.
                    speaker=None if speaker in (name, "") else speaker,
                    split=split,
                    offset=segment.start,
                    duration=segment.duration,
                    channel=segment.channel if piped_channel is None else piped_channel,
                )
                corpus.entries.append(entry)
    if untranscribed := [name for name in segments or recordings if name not in texts]:
        corpus.notes.append(
            f"Left out utterances that {folder / 'text'} has no line for: {abbreviated_list(untranscribed)}."
        )


def _read_table(path: Path, corpus: ImportedCorpus) -> _KaldiTable:
    """Read a file of ``KEY VALUE`` lines. A missing file is an empty table."""
    table: _KaldiTable = {}
    if not path.is_file():
        return table
    for number, line in numbered_lines(path):
        if fields := line.strip().split(maxsplit=1):
            key = fields[0]
            where = f"{path}:{number}"
            if key in table:
                corpus.problems.append(f"{where}: duplicate id {key}, first used at {table[key][0]}.")
            else:
                table[key] = where, "".join(fields[1:])
    return table


def _parse_segment(where: str, line: str, recordings: _KaldiTable) -> _KaldiSegment:
    """Parse ``RECORDING START END [CHANNEL]``, in which an end of -1 means the end of the recording."""
    try:
        if len(fields := line.split()) not in (3, 4):
            raise InputError("expected UTTERANCE RECORDING START END.")
        if fields[0] not in recordings:
            raise InputError(f"the recording {fields[0]} is not in wav.scp.")
        start = parse_seconds(fields[1], "start") or 0.0
        end = None if re.fullmatch(r"-1(\.0*)?", fields[2]) else parse_seconds(fields[2], "end")
        channel = _parse_channel(fields[3]) if len(fields) == 4 else None
        return _KaldiSegment(fields[0], start, None if end is None else segment_duration(start, end), channel)
    except InputError as error:
        raise InputError(f"{where}: {error}") from error


def _parse_channel(field: str) -> int:
    """Return the channel index for a number from 0, or for a side such as ``A`` or ``left``."""
    channel = int(field) if re.fullmatch("[0-9]{1,3}", field) else parse_channel_side(field)
    if channel is None:
        raise InputError(f"the channel {field[:40]} is not a number from 0 up.")
    return channel


def piped_file(command: str) -> tuple[str, int | None]:
    """Return the file that a pipe in ``wav.scp`` decodes, and the index of the channel that it selects.

    The command is parsed and never run. Anything but a plain flac, sox or sph2pipe call raises InputError.
    """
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
    if program not in _DECODER_OPTIONS or _SHELL_SYNTAX.search(command):
        raise refusal
    if program == "flac":
        words = [option for word in words for option in _split_options(word)]
    takes_value = _DECODER_OPTIONS[program]
    operands = []
    remaining = iter(words)
    for word in remaining:
        if word not in takes_value:
            operands.append(word)
        elif takes_value[word]:
            next(remaining, None)
    # sox names its output, and may then change the rate or the channels.
    allowed_tail = r"-( (rate( -\w)* [\d.]+k?|channels 1|remix (-|\d+)|dither))*" if program == "sox" else ""
    if not operands or operands[0].startswith("-") or not re.fullmatch(allowed_tail, " ".join(operands[1:])):
        raise refusal
    if not (selected := program in _CHANNEL_OPTION and _CHANNEL_OPTION[program].search(" ".join(words))):
        return operands[0], None
    if not re.fullmatch("[1-9][0-9]?", selected[1]):  # both programs count from 1
        raise refusal
    return operands[0], int(selected[1]) - 1


def _split_options(word: str) -> list[str]:
    """Split bundled short options: ``-cds`` gives ``-c``, ``-d`` and ``-s``."""
    return [f"-{letter}" for letter in word[1:]] if re.fullmatch("-[a-z]+", word) else [word]
