"""Importers for Switchboard, AMI and MuST-C, whose long recordings are segmented by separate annotations."""

import re
from dataclasses import replace
from pathlib import Path

from e2e.data.importers.columns import column_roles, entry_from_row
from e2e.data.importers.corpus import ImportedCorpus
from e2e.data.importers.timed_transcripts import add_segments
from e2e.data.importers.tree import FileTree, fold_name
from e2e.formats import Segment, read_transcript
from e2e.formats.document import Document, parse_times
from e2e.formats.phrases import join_words
from e2e.formats.xml_formats import parse_xml
from lm.support.errors import InputError, abbreviated_list
from lm.support.textfile import numbered_lines

_SWITCHBOARD_SIDE = re.compile(r"sw(\d{4})([AB])-ms98-a-trans\.text")
# [said/meant] is a mispronunciation, th[e]- a word fragment, them_1 a pronunciation variant, and {word} is
# a coinage.
_SWITCHBOARD_MISPRONUNCIATION = re.compile(r"\[([^\s\[\]/]+)/\S+\]")
_SWITCHBOARD_UNSAID = re.compile(r"\[[\w']+\](?=-)|(?<=-)\[[\w']+\]|_1\b|[{}]")
_AMI_WORDS = re.compile(r"([A-Z]{2}\d{4}[a-z]?)\.([A-E])\.words\.xml")
# The publisher's partition for speech recognition.
_AMI_HELD_OUT = {"dev": "ES2011|IS1008|TS3004|IB400[1-4]|IB401[01]", "test": "ES2004|IS1009|TS3003|EN2002"}
_LANGUAGE_PAIR = re.compile(r"([a-z]{2})-[a-z]{2}")
_YAML_FIELD = re.compile(r"(\w{1,40}): ([^,{}]*)")


def read_switchboard(tree: FileTree) -> ImportedCorpus | None:
    """Import Switchboard with Mississippi State's transcripts.

    ``sw2001A-ms98-a-trans.text`` transcribes the first channel of ``sw02001.sph``.
    """
    sides = [
        (path, name) for path in tree.non_audio_files if (name := _SWITCHBOARD_SIDE.fullmatch(path.name))
    ]
    corpus = ImportedCorpus("Switchboard")
    without_audio = []
    for path, name in sides:
        if not (audio := tree.audio_by_stem.get(f"sw0{name[1]}") or tree.audio_by_stem.get(f"sw{name[1]}")):
            without_audio.append(path.name)
            continue
        with corpus.collect_problems():
            segments = [
                replace(
                    segment, text=_as_spoken(segment.text), speaker=f"sw{name[1]}{name[2]}", channel=name[2]
                )
                for segment in read_transcript(path, "labels", corpus.problems)
            ]
            if segments:
                add_segments(corpus, segments, path, str(audio[0]), tree.split_of(path.parent))
    return _finish(corpus, without_audio)


def _as_spoken(text: str) -> str:
    """Return Switchboard text as it was spoken, without the annotations of what was meant."""
    return _SWITCHBOARD_UNSAID.sub("", _SWITCHBOARD_MISPRONUNCIATION.sub(r"\1", text))


def _finish(corpus: ImportedCorpus, without_audio: list[str]) -> ImportedCorpus | None:
    """Warn of the transcripts `without_audio`. Return the corpus, or None if nothing was found."""
    if without_audio:
        corpus.notes.append(f"Left out transcripts that have no audio: {abbreviated_list(without_audio)}.")
    return corpus if corpus.entries or corpus.problems else None


def read_ami(tree: FileTree) -> ImportedCorpus | None:
    """Import the AMI meeting corpus, with each speaker's headset microphone where it is present.

    ``ES2002a.A.words.xml`` has one speaker's word times, and ``meetings.xml`` says which headset they wore.
    """
    files = [(path, name) for path in tree.non_audio_files if (name := _AMI_WORDS.fullmatch(path.name))]
    if not files:
        return None
    corpus = ImportedCorpus("AMI")
    without_audio = []
    participants = {
        (meeting.get("observation"), speaker.get("nxt_agent")): speaker.attrib
        for path in tree.files_ending_in("meetings.xml")
        for meeting in parse_xml(Document(path))
        for speaker in meeting
    }
    for path, name in files:
        meeting = name[1]
        participant = participants.get((meeting, name[2]), {})
        microphones = (f"Headset-{participant.get('channel')}", "Mix-Headset", "Array1-01")
        recordings = (
            tree.audio_by_stem.get(fold_name(f"{meeting}.{microphone}")) for microphone in microphones
        )
        if not (audio := next(filter(None, recordings), None)):
            without_audio.append(path.name)
            continue
        split = next(
            (split for split, meetings in _AMI_HELD_OUT.items() if re.match(meetings, meeting)), None
        )
        with corpus.collect_problems():
            if words := _ami_words(path, participant.get("global_name", f"{meeting}.{name[2]}")):
                add_segments(corpus, list(join_words(words)), path, str(audio[0]), split)
    return _finish(corpus, without_audio)


def _ami_words(path: Path, speaker: str) -> list[Segment]:
    """Return one speaker's timed words. Punctuation, and a word without times, join the previous word."""
    words: list[Segment] = []
    document = Document(path)
    for word in parse_xml(document).iter("w"):
        start, end = word.get("starttime"), word.get("endtime")
        text = word.text or ""
        if start and end and "punc" not in word.attrib:
            with document.errors_at(0):
                words.append(Segment(text, *parse_times(start, end), speaker))
        elif words:
            gap = "" if "punc" in word.attrib else " "
            words[-1] = replace(words[-1], text=words[-1].text + gap + text)
    return words


def read_must_c(tree: FileTree) -> ImportedCorpus | None:
    """Import MuST-C or Multilingual TEDx, without their translations.

    ``en-de/data/dev/txt/dev.yaml`` has one segment a line, and ``dev.en`` the transcripts in the same order.
    """
    corpus = ImportedCorpus("MuST-C or Multilingual TEDx")
    for path in tree.files_ending_in(".yaml"):
        if path.parent.name != "txt" or not (path.parent.parent / "wav").is_dir():
            continue
        pairs = filter(None, map(_LANGUAGE_PAIR.fullmatch, reversed(path.parts)))
        text_file = path.with_suffix(f".{next((pair[1] for pair in pairs), 'en')}")
        with corpus.collect_problems():
            if not text_file.is_file():
                raise InputError(
                    f"{path}: {text_file.name} is missing. Keep the folder's name, such as en-de."
                )
            rows = [(number, line) for number, line in numbered_lines(path) if line.strip()]
            texts = [line for _, line in numbered_lines(text_file)]
            if len(texts) < len(rows) or any(texts[len(rows) :]):
                raise InputError(f"{text_file}: has {len(texts):,} lines for {len(rows):,} segments.")
            for (number, line), text in zip(rows, texts, strict=False):
                with corpus.collect_problems(where := f"{path}:{number}"):
                    row = dict(_YAML_FIELD.findall(line)) | {"text": text}
                    if "wav" in row:
                        row["wav"] = f"wav/{row['wav']}"
                    entry = entry_from_row(row, column_roles(row), where, path, tree)
                    corpus.entries.append(replace(entry, split=tree.split_of(path)))
    return _finish(corpus, [])
