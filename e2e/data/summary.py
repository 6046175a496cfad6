"""The report on a prepared corpus: its size, its alphabet, and what would spoil training or evaluation."""

import statistics
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from e2e.data.importers.corpus import ImportedCorpus
from e2e.data.manifest import Utterance
from e2e.data.splitting import Splits
from lm.support.errors import abbreviated_list

_LONG_UTTERANCE_SECONDS = 40.0
_MAX_ALPHABET_SHOWN = 150
_MAX_EXAMPLE_CHARACTERS = 200


@dataclass(frozen=True)
class SplitSummary:
    """The manifest and the size of a train, dev or test set.

    Attributes:
        manifest: The absolute path of the split's manifest.
        utterances: The number of utterances.
        hours: Their total duration.
        speakers: The number of speakers, or 0 if the corpus names none.
        shortest: The duration of the shortest utterance, in seconds.
        median: The median duration, in seconds.
        longest: The duration of the longest utterance, in seconds.
    """

    manifest: Path
    utterances: int
    hours: float
    speakers: int
    shortest: float
    median: float
    longest: float


@dataclass(frozen=True)
class PreparedCorpus:
    """The result of `prepare`. Printing it gives the report that ``e2e prepare`` shows.

    Attributes:
        layout: The name of the layout that was detected, such as ``Kaldi``.
        train: The manifest and the size of the training set.
        dev: The same for the development set.
        test: The same for the test set.
        alphabet: The characters of the training transcripts, sorted and without the space.
        lexicon: The pronunciation lexicon that comes with the corpus, if there is one.
        remarks: Sentences on what was removed from the transcripts, and on how the splits were made.
        warnings: Sentences on what may spoil training or evaluation.
        skipped: A message for each bad utterance or file that was left out.
        examples: The first, the middle and the last utterance.
        text_source: The files and folders that the transcripts were read from, with their tiers or columns.
    """

    layout: str
    train: SplitSummary
    dev: SplitSummary
    test: SplitSummary
    alphabet: str
    lexicon: Path | None
    remarks: tuple[str, ...]
    warnings: tuple[str, ...]
    skipped: tuple[str, ...]
    examples: tuple[Utterance, ...]
    text_source: str = ""

    @property
    def splits(self) -> dict[str, SplitSummary]:
        """The three splits by name."""
        return {"train": self.train, "dev": self.dev, "test": self.test}

    def __str__(self) -> str:
        lines = [f"Layout: {self.layout}"]
        if self.text_source:
            lines.append(f"Text from: {self.text_source}")
        lines.append("split  utterances    hours  speakers  shortest   median  longest")
        lines += [
            f"{name:<6}{split.utterances:>11,}{split.hours:>9.2f}{split.speakers or '-':>10}"
            f"{split.shortest:>8.1f} s{split.median:>7.1f} s{split.longest:>7.1f} s"
            for name, split in self.splits.items()
        ]
        characters = " ".join(map(_printable, self.alphabet[:_MAX_ALPHABET_SHOWN]))
        if len(self.alphabet) > _MAX_ALPHABET_SHOWN:
            characters += " ..."
        lines.append(f"Alphabet ({len(self.alphabet):,} characters): {characters}")
        if self.lexicon:
            lines.append(f"Pronunciation lexicon: {self.lexicon}")
        lines.append("Example transcripts, after normalisation:")
        lines += [
            f"  {example.id} ({example.duration or 0:.1f} s): {example.text[:_MAX_EXAMPLE_CHARACTERS]}"
            for example in self.examples
        ]
        return "\n".join([*lines, *self.remarks])


def summarize(
    corpus: ImportedCorpus,
    splits: Splits,
    manifests: Mapping[str, Path],
    remarks: Iterable[str],
    text_source: str,
) -> PreparedCorpus:
    """Return the report on `splits`, which were made from `corpus` and are to be written to `manifests`."""
    return PreparedCorpus(
        layout=corpus.layout,
        train=_summarize_split(splits["train"], manifests["train"]),
        dev=_summarize_split(splits["dev"], manifests["dev"]),
        test=_summarize_split(splits["test"], manifests["test"]),
        alphabet=_alphabet(splits["train"]),
        lexicon=corpus.lexicon,
        remarks=tuple(remarks),
        warnings=(*corpus.notes, *_held_out_warnings(splits), *_utterance_warnings(splits)),
        skipped=tuple(dict.fromkeys(corpus.problems)),
        examples=_examples(splits),
        text_source=text_source,
    )


def _summarize_split(utterances: list[Utterance], manifest: Path) -> SplitSummary:
    durations = [utterance.duration or 0.0 for utterance in utterances]
    return SplitSummary(
        manifest=manifest,
        utterances=len(utterances),
        hours=sum(durations) / 3600,
        speakers=len(_speakers(utterances)),
        shortest=min(durations),
        median=statistics.median(durations),
        longest=max(durations),
    )


def _speakers(utterances: Iterable[Utterance]) -> set[str]:
    return {utterance.speaker for utterance in utterances if utterance.speaker is not None}


def _all_utterances(splits: Splits) -> list[Utterance]:
    return [utterance for utterances in splits.values() for utterance in utterances]


def _examples(splits: Splits) -> tuple[Utterance, ...]:
    utterances = _all_utterances(splits)
    return tuple(dict.fromkeys(utterances[index] for index in (0, len(utterances) // 2, -1)))


def _alphabet(utterances: Iterable[Utterance]) -> str:
    characters: set[str] = set()
    for utterance in utterances:
        characters.update(utterance.text)
    return "".join(sorted(characters - {" "}))


def _printable(character: str) -> str:
    """Return a control character as its code point, and a combining mark on a dotted circle."""
    category = unicodedata.category(character)[0]
    if category == "C":
        return f"U+{ord(character):04X}"
    return "◌" + character if category == "M" else character


def _held_out_warnings(splits: Splits) -> Iterator[str]:
    """Yield warnings about dev and test: characters that train lacks, and data that it shares with them."""
    train_alphabet = set(_alphabet(splits["train"]))
    train_speakers = _speakers(splits["train"])
    train_recordings = {utterance.audio for utterance in splits["train"]}
    for name in ("dev", "test"):
        held_out = splits[name]
        if unseen := set(_alphabet(held_out)) - train_alphabet:
            ids = abbreviated_list(
                (utterance.id for utterance in held_out if not unseen.isdisjoint(utterance.text)), 3
            )
            characters = abbreviated_list(map(_printable, sorted(unseen)), 30)
            yield (
                f"Characters that occur in {name} but not in train will always be errors: "
                f"{characters} (in {ids})."
            )
        if speakers := train_speakers & _speakers(held_out):
            yield (
                f"Speakers in both train and {name}: {abbreviated_list(sorted(speakers))}. "
                "Expect more errors on unseen speakers."
            )
        if recordings := train_recordings & {utterance.audio for utterance in held_out}:
            yield (
                f"Recordings in both train and {name}: {abbreviated_list(sorted(recordings))}. "
                "They make the error rate look better than it is."
            )


def _utterance_warnings(splits: Splits) -> Iterator[str]:
    """Yield warnings about utterances that are repeated, empty or very long."""
    for name, utterances in splits.items():
        counts = Counter((utterance.audio, utterance.offset, utterance.channel) for utterance in utterances)
        if repeated := [audio for (audio, *_), count in counts.items() if count > 1]:
            yield (
                f"The same audio is listed more than once in {name}: "
                f"{abbreviated_list(dict.fromkeys(repeated))}."
            )
    utterances = _all_utterances(splits)
    if empty := [utterance.id for utterance in utterances if not utterance.text]:
        yield (
            "Empty transcripts are taken to mean that nothing is said: "
            f"{abbreviated_list(dict.fromkeys(empty))}."
        )
    too_long = [
        f"{utterance.audio} ({utterance.duration:,.0f} s)"
        for utterance in utterances
        if (utterance.duration or 0.0) > _LONG_UTTERANCE_SECONDS
    ]
    if too_long:
        yield (
            f"Utterances over {_LONG_UTTERANCE_SECONDS:g} s are too long to train on well: "
            f"{abbreviated_list(dict.fromkeys(too_long))}. Put subtitles beside each recording, or segment "
            "it by forced alignment: e2e align MODEL AUDIO TEXT --format manifest."
        )
