"""Corpora in their publishers' own layouts: those that one pattern of lines cannot describe."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from e2e.data.importers.columns import entry_of
from e2e.data.importers.corpus import SPLITS, Corpus, Entry, span, split_named
from e2e.data.importers.sheets import delimited_rows
from e2e.data.importers.tree import Tree, fold
from e2e.formats import read_transcript
from lm.support.errors import InputError, some
from lm.support.textfile import numbered_lines, read_text

_AN4_DEV_SPEAKERS = 8
_SPHINX_MARKUP = re.compile(r"</?s>|<sil>|\+\+\w+\+\+|\(\d+\)")
_SPLIT_CONTRACTION = re.compile(r" (?='(?:s|t|d|m|re|ve|ll)\b)")
_VCTK_NAME = re.compile(r"([ps]\d+)_\d{3}")
_VOXPOPULI_ROLES = {
    "audio": "session_id",
    "text": "normed_text",
    "speaker": "speaker_id",
    "split": "split",
    "start": "start_time",
    "end": "end_time",
}
_FSDD_NAME = re.compile(r"([0-9])_([A-Za-z]+)_([0-9]+)")
_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


def read_sphinx(tree: Tree) -> Corpus | None:
    """``etc/NAME_SPLIT.transcription`` has ``<s> WORDS </s> (id)``, and ``.fileids`` paths under ``wav/``."""
    transcripts = [path for path in tree.ending(".transcription") if path.with_suffix(".fileids").is_file()]
    if not transcripts:
        return None
    database = transcripts[0].stem.rpartition("_")[0]
    lexicon = transcripts[0].with_name(f"{database}.dic")
    corpus = Corpus("AN4" if database == "an4" else "Sphinx", lexicon=lexicon if lexicon.is_file() else None)
    for path in transcripts:
        with corpus.noting():
            corpus.entries.extend(_sphinx_entries(tree, path, corpus))
    speakers = sorted({entry.speaker or "" for entry in corpus.entries if entry.split == "train"})
    if database == "an4" and len(speakers) > 2 * _AN4_DEV_SPEAKERS:
        dev = speakers[:_AN4_DEV_SPEAKERS]
        corpus.entries = [replace(e, split="dev") if e.speaker in dev else e for e in corpus.entries]
    return corpus


def _sphinx_entries(tree: Tree, path: Path, corpus: Corpus) -> Iterator[Entry]:
    listed = (Path(line.strip()) for _, line in numbered_lines(path.with_suffix(".fileids")))
    files = {file.name: file for file in listed if file.name}
    for number, line in numbered_lines(path):
        if line.strip():
            with corpus.noting(where := f"{path}:{number}"):
                words, _, name = line.rstrip().removesuffix(")").rpartition("(")
                if not (file := files.get(Path(name).name)):
                    raise InputError(f"the line must end with an id from {path.stem}.fileids in brackets.")
                audio = tree.find_audio(f"wav/{file}", path.parent.parent)
                text = _SPHINX_MARKUP.sub(" ", words)
                yield Entry(where, audio, text, file.name, file.parent.name or None, split_named(path.name))


def read_tedlium(tree: Tree) -> Corpus | None:
    """``stm/TALK.stm`` beside ``sph/TALK.sph``. Release 3 has the same talks again for speaker adaptation."""
    talks = [p for p in tree.ending(".stm") if p.parent.name == "stm" and (p.parent.parent / "sph").is_dir()]
    if not talks:
        return None
    corpus = Corpus("TED-LIUM")
    talks = [path for path in talks if "speaker-adaptation" not in path.parts] or talks
    # A copy without links has the training talks twice: in data/ and in legacy/train/.
    talks = list(
        {path.name: path for path in sorted(talks, key=lambda p: bool(tree.split_of(p.parent)))}.values()
    )
    for path in talks:
        split = tree.split_of(path.parent)
        with corpus.noting():
            audio = tree.find_audio(f"sph/{path.stem}.sph", path.parent.parent)
            for segment in read_transcript(path, "stm", corpus.problems):
                with corpus.noting(where := f"{path}:{segment.line}"):
                    text, start = _SPLIT_CONTRACTION.sub("", segment.text), segment.start or 0.0
                    duration = span(start, segment.end or 0.0)
                    corpus.entries.append(
                        Entry(where, audio, text, None, segment.speaker, split, start, duration)
                    )
    return corpus


def read_timit(tree: Tree) -> Corpus | None:
    """``SPLIT/DIALECT/SPEAKER/SENTENCE.TXT``, beside the audio and the labels of words and phones."""
    place = re.compile(r"/dr\d/[fm][a-z]{3}\d/s[aix]\d+\.txt$", re.IGNORECASE)
    if not (transcripts := [path for path in tree.ending(".txt") if place.search(path.as_posix())]):
        return None
    corpus = Corpus("TIMIT")
    for path in transcripts:
        with corpus.noting():
            audio, speaker = tree.find_audio(f"{path.parent}/{path.stem}", path.parent), path.parent.name
            text = " ".join(segment.text for segment in read_transcript(path))
            name = f"{speaker}-{path.stem}"
            corpus.entries.append(Entry(str(path), audio, text, name, speaker, tree.split_of(path.parent)))
    if any(path.stem.lower() in ("sa1", "sa2") for path in transcripts):
        corpus.notes.append(
            "Every speaker reads SA1 and SA2, which flatters the result. Papers leave them out."
        )
    return corpus


def read_thchs(tree: Tree) -> Corpus | None:
    """``data/A2_0.wav.trn`` has words, pinyin and phones. Its namesake in a split's folder points to it."""
    if not (transcripts := tree.ending(".wav.trn")):
        return None
    corpus, found = Corpus("THCHS-30"), {}
    for path in transcripts:
        with corpus.noting():
            original, first = path, read_text(path).strip().partition("\n")[0]
            if first.endswith(".wav.trn"):
                original = path.parent / first
                first = read_text(original).strip().partition("\n")[0]
            name = path.name.removesuffix(".wav.trn")
            speaker = name.partition("_")[0] if re.fullmatch(r"[A-D]\d+_\d+", name) else None
            audio, split = tree.find_audio(path.stem, original.parent), tree.split_of(path.parent)
            if split or audio not in found:
                found[audio] = Entry(str(path), audio, first, name if speaker else None, speaker, split)
    corpus.entries = list(found.values())
    return corpus


def read_vctk(tree: Tree) -> Corpus | None:
    """``txt/p225/p225_001.txt``. Since release 0.92 there are two microphones, of which one is enough."""
    named = ((path, _VCTK_NAME.fullmatch(path.stem)) for path in tree.ending(".txt"))
    if not (transcripts := [path for path, name in named if name and name[1] == path.parent.name]):
        return None
    corpus, absent = Corpus("VCTK"), []
    for path in transcripts:
        takes = (tree.audio.get(fold(path.stem) + ending) for ending in ("", "_mic1", "_mic2"))
        if not (audio := next(filter(None, takes), None)):
            absent.append(path.stem)
            continue
        with corpus.noting():
            text = " ".join(segment.text for segment in read_transcript(path))
            split = tree.split_of(path.parent)
            corpus.entries.append(Entry(str(path), str(audio[0]), text, path.stem, path.parent.name, split))
    if absent:
        corpus.notes.append(f"Left out, as they have a transcript but no audio: {some(absent)}.")
    return corpus


def read_voxpopuli(tree: Tree) -> Corpus | None:
    """``asr_LANGUAGE.tsv.gz`` with whole sessions. Once they are cut, ``asr_train.tsv`` is a plain table."""
    tables = [path for path in tree.documents if re.fullmatch(r"asr_[a-z]{2}\.tsv(\.gz)?", path.name)]
    if not tables or tree.ending("asr_train.tsv"):
        return None
    corpus = Corpus("VoxPopuli")
    for path in tables:
        with corpus.noting():
            rows = (row for row in delimited_rows(path, "|") if any(row[1]))
            if not set(names := next(rows, (0, []))[1]) >= set(_VOXPOPULI_ROLES.values()):
                return None
            for number, cells in rows:
                with corpus.noting(where := f"{path}:{number}"):
                    row = dict(zip(names, cells, strict=False))
                    if row.get("split", "train") not in SPLITS:
                        continue
                    row["session_id"] = f"{row.get('session_id')}_original"
                    corpus.entries.append(entry_of(row, _VOXPOPULI_ROLES, where, path, tree))
    return corpus


def read_speech_commands(tree: Tree) -> Corpus | None:
    """``WORD/SPEAKER_nohash_TAKE.wav``, with two lists of the files that are held out."""
    takes = [path for path in tree.recordings if "_nohash_" in path.name]
    # A listing that names the same files is somebody's choice among them.
    if not takes or tree.ending(".csv", ".tsv"):
        return None
    corpus, splits = Corpus("Speech Commands"), dict[Path, str | None]()
    for path in tree.ending("validation_list.txt", "testing_list.txt"):
        with corpus.noting():
            splits |= {path.parent / line.strip(): split_named(path.name) for _, line in numbered_lines(path)}
    for path in takes:
        word, speaker = path.parent.name, path.name.partition("_")[0]
        if not word.startswith("_"):
            split = splits.get(path) or tree.split_of(path.parent.parent)
            corpus.entries.append(Entry("", str(path), word, f"{word}-{path.stem}", speaker, split))
    return corpus


def read_fsdd(tree: Tree) -> Corpus | None:
    """Files named ``DIGIT_SPEAKER_TAKE``. Takes 0 to 4 are the official test set; 5 to 9 serve as dev."""
    corpus, others = Corpus("FSDD"), []
    for path in tree.recordings:
        if not (name := _FSDD_NAME.fullmatch(path.stem)):
            others.append(path)
        else:
            split = "test" if int(name[3]) < 5 else "dev" if int(name[3]) < 10 else "train"
            corpus.entries.append(Entry("", str(path), _DIGITS[int(name[1])], path.stem, name[2], split))
    return corpus if len(corpus.entries) > len(others) else None
