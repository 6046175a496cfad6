"""What a prepared corpus holds, and what in it would spoil training or its results."""

import statistics
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from e2e.data.importers.corpus import Corpus
from e2e.data.manifest import Utterance
from e2e.data.splitting import Splits
from lm.support.errors import some

LONG_SECONDS = 40.0
_LONGEST_ALPHABET_SHOWN = 150


@dataclass(frozen=True)
class SplitSummary:
    """Lengths are in seconds. `speakers` is 0 where none is named."""

    utterances: int
    hours: float
    speakers: int
    shortest: float
    median: float
    longest: float

    @classmethod
    def of(cls, utterances: list[Utterance]) -> "SplitSummary":
        lengths = [utterance.duration or 0.0 for utterance in utterances]
        speakers = {utterance.speaker for utterance in utterances} - {None}
        median = statistics.median(lengths)
        return cls(len(lengths), sum(lengths) / 3600, len(speakers), min(lengths), median, max(lengths))


@dataclass(frozen=True)
class Summary:
    """What `prepare` found; `str` gives it as a table. `skipped` has a message for each bad item left out."""

    layout: str
    splits: dict[str, SplitSummary]
    alphabet: str
    lexicon: Path | None
    remarks: tuple[str, ...]
    warnings: tuple[str, ...]
    skipped: tuple[str, ...]
    examples: tuple[Utterance, ...] = ()

    @classmethod
    def of(cls, corpus: Corpus, splits: Splits, remarks: Iterable[str]) -> "Summary":
        return cls(
            corpus.layout,
            {name: SplitSummary.of(utterances) for name, utterances in splits.items()},
            _alphabet(splits["train"]),
            corpus.lexicon,
            tuple(remarks),
            (*corpus.notes, *_warnings(splits)),
            tuple(dict.fromkeys(corpus.problems)),
            _examples(splits),
        )

    def __str__(self) -> str:
        lines = [f"Layout: {self.layout}", "split  utterances    hours  speakers  shortest   median  longest"]
        lines += [
            f"{name:<6}{split.utterances:>11,}{split.hours:>9.2f}{split.speakers or '-':>10}"
            f"{split.shortest:>8.1f} s{split.median:>7.1f} s{split.longest:>7.1f} s"
            for name, split in self.splits.items()
        ]
        shown = " ".join(map(_visible, self.alphabet[:_LONGEST_ALPHABET_SHOWN]))
        more = " ..." if len(self.alphabet) > _LONGEST_ALPHABET_SHOWN else ""
        lines.append(f"Alphabet ({len(self.alphabet):,}): {shown}{more}")
        lines += [f"Lexicon: {self.lexicon}"] if self.lexicon else []
        lines.append("Transcripts:")
        lines += [f"  {u.id} ({u.duration or 0:.1f} s): {u.text[:200]}" for u in self.examples]
        return "\n".join([*lines, *self.remarks])


def _examples(splits: Splits) -> tuple[Utterance, ...]:
    """The first, the middle and the last utterance."""
    everything = [utterance for utterances in splits.values() for utterance in utterances]
    return tuple(dict.fromkeys(everything[at] for at in (0, len(everything) // 2, -1)))


def _alphabet(utterances: Iterable[Utterance]) -> str:
    characters: set[str] = set()
    for utterance in utterances:
        characters.update(utterance.text)
    return "".join(sorted(characters - {" "}))


def _visible(character: str) -> str:
    kind = unicodedata.category(character)[0]
    return f"U+{ord(character):04X}" if kind == "C" else "◌" + character if kind == "M" else character


def _warnings(splits: Splits) -> Iterator[str]:
    train, known = splits["train"], set(_alphabet(splits["train"]))
    speakers, recordings = {u.speaker for u in train} - {None}, {u.audio for u in train}
    for name in ("dev", "test"):
        held = splits[name]
        if unseen := set(_alphabet(held)) - known:
            where = some((u.id for u in held if not unseen.isdisjoint(u.text)), 3)
            listed = some(map(_visible, sorted(unseen)), 30)
            yield f"Characters in {name} that training never saw, so always errors: {listed} (in {where})."
        if shared := speakers & {u.speaker for u in held}:
            listed = some(sorted(map(str, shared)))
            yield f"Speakers in both train and {name}: {listed}. New voices will score worse."
        if files := recordings & {u.audio for u in held}:
            yield f"Recordings in both train and {name}, which flatters the result: {some(sorted(files))}."
    for name, utterances in splits.items():
        uses = Counter((u.audio, u.offset, u.channel) for u in utterances)
        if repeated := [audio for (audio, *_), count in uses.items() if count > 1]:
            yield f"Listed more than once in {name}: {some(dict.fromkeys(repeated))}."
    everything = [utterance for utterances in splits.values() for utterance in utterances]
    if empty := [u.id for u in everything if not u.text]:
        yield f"Empty transcripts, taken to mean that nothing is said: {some(dict.fromkeys(empty))}."
    if long := [u for u in everything if (u.duration or 0.0) > LONG_SECONDS]:
        listed = some(dict.fromkeys(f"{u.audio} ({u.duration:,.0f} s)" for u in long))
        yield (
            f"Longer than {LONG_SECONDS:g} s, which is too long to train on well: {listed}. Put subtitles "
            "beside each, or cut it with a first model: e2e align MODEL AUDIO TEXT --format manifest."
        )
