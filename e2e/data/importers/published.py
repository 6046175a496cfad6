"""Importers for published corpora whose layout is more than a transcript list (for those, see `listings`)."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from e2e.data.importers.columns import entry_from_row
from e2e.data.importers.corpus import SPLITS, CorpusEntry, ImportedCorpus, segment_duration, split_from_name
from e2e.data.importers.sheets import delimited_rows
from e2e.data.importers.tree import FileTree, fold_name
from e2e.formats import read_transcript
from lm.support.errors import InputError, abbreviated_list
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
_FSDD_TEST_TAKES = range(5)
_FSDD_DEV_TAKES = range(5, 10)
_FSDD_NAME = re.compile(r"([0-9])_([A-Za-z]+)_([0-9]+)")
_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


def read_sphinx(tree: FileTree) -> ImportedCorpus | None:
    """Import a CMU Sphinx database, such as AN4, whose first training speakers become the dev set.

    ``etc/NAME_SPLIT.transcription`` has lines of ``<s> WORDS </s> (id)``, and the ``.fileids`` file beside it
    has the paths under ``wav/``.
    """
    transcripts = [
        path for path in tree.files_ending_in(".transcription") if path.with_suffix(".fileids").is_file()
    ]
    if not transcripts:
        return None
    database = transcripts[0].stem.rpartition("_")[0]
    lexicon = transcripts[0].with_name(f"{database}.dic")
    corpus = ImportedCorpus(
        "AN4" if database == "an4" else "Sphinx", lexicon=lexicon if lexicon.is_file() else None
    )
    for path in transcripts:
        with corpus.collect_problems():
            corpus.entries.extend(_sphinx_entries(tree, path, corpus))
    speakers = sorted({entry.speaker or "" for entry in corpus.entries if entry.split == "train"})
    if database == "an4" and len(speakers) > 2 * _AN4_DEV_SPEAKERS:
        dev_speakers = speakers[:_AN4_DEV_SPEAKERS]
        corpus.entries = [
            replace(entry, split="dev") if entry.speaker in dev_speakers else entry
            for entry in corpus.entries
        ]
    return corpus


def _sphinx_entries(tree: FileTree, path: Path, corpus: ImportedCorpus) -> Iterator[CorpusEntry]:
    listed = (Path(line.strip()) for _, line in numbered_lines(path.with_suffix(".fileids")))
    files = {file.name: file for file in listed if file.name}
    for number, line in numbered_lines(path):
        if line.strip():
            with corpus.collect_problems(where := f"{path}:{number}"):
                words, _, name = line.rstrip().removesuffix(")").rpartition("(")
                if not (file := files.get(Path(name).name)):
                    raise InputError(f"the line must end with an id from {path.stem}.fileids in brackets.")
                audio = tree.find_audio(f"wav/{file}", path.parent.parent)
                text = _SPHINX_MARKUP.sub(" ", words)
                yield CorpusEntry(
                    where, audio, text, file.name, file.parent.name or None, split_from_name(path.name)
                )


def read_tedlium(tree: FileTree) -> ImportedCorpus | None:
    """Import TED-LIUM, which has ``stm/TALK.stm`` beside ``sph/TALK.sph``.

    Release 3 repeats the talks in a folder for speaker adaptation, which is skipped.
    """
    talks = [
        path
        for path in tree.files_ending_in(".stm")
        if path.parent.name == "stm" and (path.parent.parent / "sph").is_dir()
    ]
    if not talks:
        return None
    corpus = ImportedCorpus("TED-LIUM")
    talks = [path for path in talks if "speaker-adaptation" not in path.parts] or talks
    # A copy without links has the training talks twice: in data/ and in legacy/train/.
    # The copy whose folder names a split sorts last, and so is the one that is kept.
    talks.sort(key=lambda path: bool(tree.split_of(path.parent)))
    for path in {path.name: path for path in talks}.values():
        split = tree.split_of(path.parent)
        with corpus.collect_problems():
            audio = tree.find_audio(f"sph/{path.stem}.sph", path.parent.parent)
            for segment in read_transcript(path, "stm", corpus.problems):
                with corpus.collect_problems(where := f"{path}:{segment.line}"):
                    text = _SPLIT_CONTRACTION.sub("", segment.text)
                    start = segment.start or 0.0
                    duration = segment_duration(start, segment.end or 0.0)
                    corpus.entries.append(
                        CorpusEntry(where, audio, text, None, segment.speaker, split, start, duration)
                    )
    return corpus


def read_timit(tree: FileTree) -> ImportedCorpus | None:
    """Import TIMIT from its ``SPLIT/DIALECT/SPEAKER/SENTENCE.TXT`` files. The phone labels are not used."""
    timit_path = re.compile(r"/dr\d/[fm][a-z]{3}\d/s[aix]\d+\.txt$", re.IGNORECASE)
    if not (
        transcripts := [path for path in tree.files_ending_in(".txt") if timit_path.search(path.as_posix())]
    ):
        return None
    corpus = ImportedCorpus("TIMIT")
    for path in transcripts:
        with corpus.collect_problems():
            audio = tree.find_audio(f"{path.parent}/{path.stem}", path.parent)
            speaker = path.parent.name
            text = " ".join(segment.text for segment in read_transcript(path))
            name = f"{speaker}-{path.stem}"
            corpus.entries.append(
                CorpusEntry(str(path), audio, text, name, speaker, tree.split_of(path.parent))
            )
    if any(path.stem.lower() in ("sa1", "sa2") for path in transcripts):
        corpus.notes.append(
            "Every speaker reads SA1 and SA2, which makes the error rate look better than it is. "
            "Papers leave them out."
        )
    return corpus


def read_thchs(tree: FileTree) -> ImportedCorpus | None:
    """Import THCHS-30, in which ``data/A2_0.wav.trn`` has a line each of words, pinyin and phones.

    The file of the same name in a split's folder holds only the path of that one.
    """
    if not (transcripts := tree.files_ending_in(".wav.trn")):
        return None
    corpus = ImportedCorpus("THCHS-30")
    by_audio = {}
    for path in transcripts:
        with corpus.collect_problems():
            original = path
            first_line = read_text(path).strip().partition("\n")[0]
            if first_line.endswith(".wav.trn"):
                original = path.parent / first_line
                first_line = read_text(original).strip().partition("\n")[0]
            name = path.name.removesuffix(".wav.trn")
            speaker = name.partition("_")[0] if re.fullmatch(r"[A-D]\d+_\d+", name) else None
            audio = tree.find_audio(path.stem, original.parent)
            split = tree.split_of(path.parent)
            if split or audio not in by_audio:
                by_audio[audio] = CorpusEntry(
                    str(path), audio, first_line, name if speaker else None, speaker, split
                )
    corpus.entries = list(by_audio.values())
    return corpus


def read_vctk(tree: FileTree) -> ImportedCorpus | None:
    """Import VCTK from ``txt/p225/p225_001.txt``. Of release 0.92's two microphones, the first is taken."""
    named = ((path, _VCTK_NAME.fullmatch(path.stem)) for path in tree.files_ending_in(".txt"))
    if not (transcripts := [path for path, name in named if name and name[1] == path.parent.name]):
        return None
    corpus = ImportedCorpus("VCTK")
    without_audio = []
    for path in transcripts:
        recordings = (
            tree.audio_by_stem.get(fold_name(path.stem) + microphone) for microphone in ("", "_mic1", "_mic2")
        )
        if not (audio := next(filter(None, recordings), None)):
            without_audio.append(path.stem)
            continue
        with corpus.collect_problems():
            text = " ".join(segment.text for segment in read_transcript(path))
            split = tree.split_of(path.parent)
            corpus.entries.append(
                CorpusEntry(str(path), str(audio[0]), text, path.stem, path.parent.name, split)
            )
    if without_audio:
        corpus.notes.append(f"Left out transcripts that have no audio: {abbreviated_list(without_audio)}.")
    return corpus


def read_voxpopuli(tree: FileTree) -> ImportedCorpus | None:
    """Import VoxPopuli's unsegmented sessions from ``asr_LANGUAGE.tsv.gz``.

    Once the sessions are cut into clips, ``asr_train.tsv`` is left to the importer for tables.
    """
    tables = [path for path in tree.non_audio_files if re.fullmatch(r"asr_[a-z]{2}\.tsv(\.gz)?", path.name)]
    if not tables or tree.files_ending_in("asr_train.tsv"):
        return None
    corpus = ImportedCorpus("VoxPopuli")
    for path in tables:
        with corpus.collect_problems():
            rows = (row for row in delimited_rows(path, "|") if any(row[1]))
            _, names = next(rows, (0, []))
            if not set(names) >= set(_VOXPOPULI_ROLES.values()):
                return None
            for number, cells in rows:
                with corpus.collect_problems(where := f"{path}:{number}"):
                    row = dict(zip(names, cells, strict=False))
                    if row.get("split", "train") not in SPLITS:
                        continue
                    row["session_id"] = f"{row.get('session_id')}_original"
                    corpus.entries.append(entry_from_row(row, _VOXPOPULI_ROLES, where, path, tree))
    return corpus


def read_speech_commands(tree: FileTree) -> ImportedCorpus | None:
    """Import Speech Commands: ``WORD/SPEAKER_nohash_TAKE.wav``, with lists of the dev and test files."""
    recordings = [path for path in tree.recordings if "_nohash_" in path.name]
    # A table beside the files is the user's own selection, and is left to the importer for tables.
    if not recordings or tree.files_ending_in(".csv", ".tsv"):
        return None
    corpus = ImportedCorpus("Speech Commands")
    splits: dict[Path, str | None] = {}
    for path in tree.files_ending_in("validation_list.txt", "testing_list.txt"):
        with corpus.collect_problems():
            splits |= {
                path.parent / line.strip(): split_from_name(path.name) for _, line in numbered_lines(path)
            }
    for path in recordings:
        word = path.parent.name
        speaker = path.name.partition("_")[0]
        if not word.startswith("_"):  # such as _background_noise_
            split = splits.get(path) or tree.split_of(path.parent.parent)
            corpus.entries.append(CorpusEntry("", str(path), word, f"{word}-{path.stem}", speaker, split))
    return corpus


def read_fsdd(tree: FileTree) -> ImportedCorpus | None:
    """Import the Free Spoken Digit Dataset, whose files are named ``DIGIT_SPEAKER_TAKE``.

    Takes 0 to 4 are the official test set, and takes 5 to 9 serve as the dev set.
    """
    corpus = ImportedCorpus("FSDD")
    for path in tree.recordings:
        if name := _FSDD_NAME.fullmatch(path.stem):
            digit, speaker, take = name.groups()
            split = (
                "test"
                if int(take) in _FSDD_TEST_TAKES
                else "dev"
                if int(take) in _FSDD_DEV_TAKES
                else "train"
            )
            corpus.entries.append(CorpusEntry("", str(path), _DIGITS[int(digit)], path.stem, speaker, split))
    return corpus if 2 * len(corpus.entries) > len(tree.recordings) else None
