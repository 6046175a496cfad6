"""The training data in memory: each usable utterance's features and the graph of its transcript."""

import logging
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from e2e.baselines.hmm.acoustics import Frontend
from e2e.baselines.hmm.config import HmmConfig
from e2e.baselines.hmm.gmm import Occupancy
from e2e.baselines.hmm.graph import Graph, Topology, transcript_graph
from e2e.baselines.hmm.lexicon import Kind, Lexicon, read_lexicon
from e2e.baselines.hmm.tying import Tying
from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from e2e.text.normalizer import is_spaceless
from lm.support.errors import InputError, some

log = logging.getLogger(__name__)
T = TypeVar("T")

_MOST_WHOLE_WORDS = 200
_EXAMPLES_OF_A_WORD = 5
_MOST_UNITS_IN_CONTEXT = 200  # beyond that units are syllables, and their triphones too many
_FRAMES_IN_A_STATE = 4.5
_CLIPS_AT_ONCE = 500


@dataclass
class Example:
    """Training replaces `features` and `occupancy`, which is over the graph's states, as it goes."""

    speaker: str | None
    statics: np.ndarray
    graph: Graph
    features: np.ndarray = field(init=False)
    occupancy: Occupancy = field(init=False)
    _tied: tuple[Tying, np.ndarray] | None = field(init=False, default=None)

    def senones(self, tying: Tying) -> np.ndarray:
        """Of the graph's states. Every pass over the data asks, so the last answer is kept."""
        if self._tied is None or self._tied[0] is not tying:
            self._tied = tying, tying.senones(self.graph.contexts)
        return self._tied[1]


def choose_lexicon(
    transcripts: Iterable[str], path: Path | None, config: HmmConfig, normalize: Callable[[str], str]
) -> Lexicon:
    counts = Counter(word for text in transcripts for word in text.split())
    if not counts:
        raise InputError("The training data has no transcribed words.")
    kind = _units_for(counts, path) if config.units == "auto" else config.units
    if (kind == "phones") != (path is not None):
        raise InputError(f"Units of {kind} {'take no' if path else 'need a'} --lexicon.")
    entries = read_lexicon(path, normalize) if path else {}
    return Lexicon.covering(counts, kind, entries, guesses=kind == "phones" and config.guess)


def _units_for(counts: Counter[str], lexicon: Path | None) -> Kind:
    if lexicon:
        return "phones"
    small = len(counts) <= _MOST_WHOLE_WORDS and np.median(list(counts.values())) >= _EXAMPLES_OF_A_WORD
    return "words" if small else "characters" if is_spaceless(" ".join(counts)) else "letters"


def report_missing_words(utterances: Sequence[Utterance], lexicon: Lexicon) -> None:
    """One stand-in HMM takes all that have no guess, so that the rest of their utterances is not lost."""
    counts = Counter(word for utterance in utterances for word in utterance.text.split())
    missing = {word: count for word, count in counts.most_common() if word not in lexicon.entries}
    if missing and lexicon.kind == "phones":
        report = (
            f"{len(missing)} of {len(counts)} words, said {sum(missing.values())} times, "
            f"are missing from the lexicon: {some(missing, 10)}."
        )
        if 2 * sum(missing.values()) > counts.total():
            raise InputError(f"{report} That is most of the speech. Add them, or drop --lexicon.")
        lost = [word for word in missing if not lexicon.spell(word)]
        guessed = " Their pronunciations are guessed." * (len(lost) < len(missing))
        log.warning(
            report + guessed + f" Until you add them, {some(lost)} cannot be recognised." * bool(lost)
        )


def choose_topology(
    utterances: Sequence[Utterance], seconds: float, lexicon: Lexicon, config: HmmConfig
) -> Topology:
    if lexicon.kind != "words":
        return Topology(
            config.states or 3, config.reaches("tri") and len(lexicon.units) <= _MOST_UNITS_IN_CONTEXT
        )
    frames = seconds / config.features.frame_seconds / sum(len(u.text.split()) for u in utterances)
    return Topology(config.states or int(np.clip(round(frames / _FRAMES_IN_A_STATE), 3, 12)), False)


def load_examples(
    utterances: Sequence[Utterance],
    sample_rate: int,
    frontend: Frontend,
    lexicon: Lexicon,
    topology: Topology,
) -> list[Example]:
    """Clips with fewer frames than their transcripts have states are left out and reported."""
    examples, short = [], []
    for part in in_parts(utterances):
        clips = [read_clip(utterance, sample_rate) for utterance in part]
        for utterance, statics in zip(part, frontend.statics(clips, sample_rate), strict=True):
            graph = transcript_graph(list(map(lexicon.spell_or_stand_in, utterance.text.split())), topology)
            if len(statics) >= graph.shortest:
                examples.append(Example(utterance.speaker, statics, graph))
            else:
                short.append(utterance.id)
    cause = "have fewer frames than their words have states"
    report_left_out(short, len(utterances), cause, "Check the transcripts, or lower --states.")
    return examples


def report_left_out(ids: Sequence[str], total: int, cause: str, advice: str) -> None:
    """A warning, or an error if no clip is left."""
    report = f"{len(ids)} of {total} clips {cause}"
    if len(ids) == total:
        raise InputError(f"{report}: {some(ids)}. {advice}")
    if ids:
        log.warning("%s and are left out: %s.", report, some(ids, 10))


def in_parts(utterances: Sequence[Utterance]) -> Iterator[list[Utterance]]:
    """Each part is one speaker's, and small enough for its audio to be in memory."""
    for group in by_speaker(utterances, lambda utterance: utterance.speaker):
        for part in np.array_split(np.arange(len(group)), -(-len(group) // _CLIPS_AT_ONCE)):
            yield [group[number] for number in part]


def by_speaker(items: Iterable[T], speaker: Callable[[T], str | None]) -> list[list[T]]:
    """An item without a speaker is a group of its own."""
    groups: dict[Hashable, list[T]] = {}
    for number, item in enumerate(items):
        name = speaker(item)
        groups.setdefault((number,) if name is None else name, []).append(item)
    return list(groups.values())


def even_sample(items: Sequence[T], share: float) -> list[T]:
    """About that `share` of the items, and at least one, from all over the list."""
    count = int(np.clip(round(share * len(items)), 1, len(items)))
    return [items[number] for number in sorted(np.random.default_rng(0).permutation(len(items))[:count])]


def at_most(examples: Sequence[Example], frames: int) -> list[Example]:
    return even_sample(examples, frames / sum(len(example.statics) for example in examples))
