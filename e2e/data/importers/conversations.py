"""Corpora of calls, meetings and talks, whose long recordings are cut by files that lie apart from them."""

import re
from dataclasses import replace
from pathlib import Path

from e2e.data.importers.columns import entry_of, roles_of
from e2e.data.importers.corpus import Corpus
from e2e.data.importers.timed import add_segments
from e2e.data.importers.tree import Tree, fold
from e2e.formats import Segment, read_transcript
from e2e.formats.document import Document, times
from e2e.formats.phrases import joined_words
from e2e.formats.xml_formats import parse_xml
from lm.support.errors import InputError, some
from lm.support.textfile import numbered_lines

_SWITCHBOARD_SIDE = re.compile(r"sw(\d{4})([AB])-ms98-a-trans\.text")
# [said/meant] is a slip, th[e]- a broken word, them_1 a second pronunciation, and {word} a coinage.
_SWITCHBOARD_SLIP = re.compile(r"\[([^\s\[\]/]+)/\S+\]")
_SWITCHBOARD_UNSAID = re.compile(r"\[[\w']+\](?=-)|(?<=-)\[[\w']+\]|_1\b|[{}]")
_AMI_WORDS = re.compile(r"([A-Z]{2}\d{4}[a-z]?)\.([A-E])\.words\.xml")
# The publisher's partition for speech recognition.
_AMI_HELD_OUT = {"dev": "ES2011|IS1008|TS3004|IB400[1-4]|IB401[01]", "test": "ES2004|IS1009|TS3003|EN2002"}
_LANGUAGE_PAIR = re.compile(r"([a-z]{2})-[a-z]{2}")
_YAML_FIELD = re.compile(r"(\w{1,40}): ([^,{}]*)")


def read_switchboard(tree: Tree) -> Corpus | None:
    """Mississippi State's ``sw2001A-ms98-a-trans.text`` is the first channel of ``sw02001.sph``."""
    sides = [(path, name) for path in tree.documents if (name := _SWITCHBOARD_SIDE.fullmatch(path.name))]
    corpus, absent = Corpus("Switchboard"), []
    for path, name in sides:
        if not (audio := tree.audio.get(f"sw0{name[1]}") or tree.audio.get(f"sw{name[1]}")):
            absent.append(path.name)
            continue
        with corpus.noting():
            segments = [
                replace(s, text=_as_said(s.text), speaker=f"sw{name[1]}{name[2]}", channel=name[2])
                for s in read_transcript(path, "labels", corpus.problems)
            ]
            if segments:
                add_segments(corpus, segments, path, str(audio[0]), tree.split_of(path.parent))
    return _noting_absent(corpus, absent)


def _as_said(text: str) -> str:
    return _SWITCHBOARD_UNSAID.sub("", _SWITCHBOARD_SLIP.sub(r"\1", text))


def _noting_absent(corpus: Corpus, absent: list[str]) -> Corpus | None:
    if absent:
        corpus.notes.append(f"Left out, as they have a transcript but no audio: {some(absent)}.")
    return corpus if corpus.entries or corpus.problems else None


def read_ami(tree: Tree) -> Corpus | None:
    """``ES2002a.A.words.xml`` times one speaker's words, and ``meetings.xml`` tells whose headset that is."""
    files = [(path, name) for path in tree.documents if (name := _AMI_WORDS.fullmatch(path.name))]
    if not files:
        return None
    corpus, absent = Corpus("AMI"), []
    seats = {
        (meeting.get("observation"), speaker.get("nxt_agent")): speaker.attrib
        for path in tree.ending("meetings.xml")
        for meeting in parse_xml(Document(path))
        for speaker in meeting
    }
    for path, name in files:
        meeting, seat = name[1], seats.get((name[1], name[2]), {})
        microphones = (f"Headset-{seat.get('channel')}", "Mix-Headset", "Array1-01")
        takes = (tree.audio.get(fold(f"{meeting}.{microphone}")) for microphone in microphones)
        if not (audio := next(filter(None, takes), None)):
            absent.append(path.name)
            continue
        split = next((split for split, held in _AMI_HELD_OUT.items() if re.match(held, meeting)), None)
        with corpus.noting():
            if words := _ami_words(path, seat.get("global_name", f"{meeting}.{name[2]}")):
                add_segments(corpus, list(joined_words(words)), path, str(audio[0]), split)
    return _noting_absent(corpus, absent)


def _ami_words(path: Path, speaker: str) -> list[Segment]:
    """A word without times joins the one before it."""
    words: list[Segment] = []
    for word in parse_xml(document := Document(path)).iter("w"):
        start, end, text = word.get("starttime"), word.get("endtime"), word.text or ""
        if start and end and "punc" not in word.attrib:
            with document.at(0):
                words.append(Segment(text, *times(start, end), speaker))
        elif words:
            gap = "" if "punc" in word.attrib else " "
            words[-1] = replace(words[-1], text=words[-1].text + gap + text)
    return words


def read_must_c(tree: Tree) -> Corpus | None:
    """``en-de/data/dev/txt/dev.yaml`` has a segment a line. ``dev.en`` has its words, ``dev.de`` no use."""
    corpus = Corpus("MuST-C or Multilingual TEDx")
    for path in tree.ending(".yaml"):
        if path.parent.name != "txt" or not (path.parent.parent / "wav").is_dir():
            continue
        pairs = filter(None, map(_LANGUAGE_PAIR.fullmatch, reversed(path.parts)))
        spoken = path.with_suffix(f".{next((pair[1] for pair in pairs), 'en')}")
        with corpus.noting():
            if not spoken.is_file():
                raise InputError(f"{path}: {spoken.name} is missing. Keep the folder's name, such as en-de.")
            rows = [(number, line) for number, line in numbered_lines(path) if line.strip()]
            texts = [line for _, line in numbered_lines(spoken)]
            if len(texts) < len(rows) or any(texts[len(rows) :]):
                raise InputError(f"{spoken}: has {len(texts):,} lines for {len(rows):,} segments.")
            for (number, line), text in zip(rows, texts, strict=False):
                with corpus.noting(where := f"{path}:{number}"):
                    row = dict(_YAML_FIELD.findall(line)) | {"text": text}
                    row |= {"wav": f"wav/{row['wav']}"} if "wav" in row else {}
                    entry = entry_of(row, roles_of(row), where, path, tree)
                    corpus.entries.append(replace(entry, split=tree.split_of(path)))
    return _noting_absent(corpus, [])
