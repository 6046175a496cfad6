"""Loading HMM training data: choosing units and topology, and each utterance's features and graph."""

import logging
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from e2e.baselines.hmm.acoustics import HmmFrontend
from e2e.baselines.hmm.config import HmmConfig
from e2e.baselines.hmm.gmm import Occupancy
from e2e.baselines.hmm.graph import Topology, TrainingGraph, transcript_graph
from e2e.baselines.hmm.lexicon import Lexicon, UnitKind, read_lexicon
from e2e.baselines.hmm.tying import StateTying
from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from e2e.text.normalizer import is_spaceless
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)
T = TypeVar("T")

# Whole-word models are chosen for a small vocabulary whose median word has enough examples.
_MAX_WHOLE_WORD_VOCABULARY = 200
_MIN_EXAMPLES_PER_WORD = 5
_MAX_TRIPHONE_UNITS = 200  # a larger inventory holds syllables, which have too many triphones
_STATES_PER_SUBWORD_UNIT = 3
_FRAMES_PER_WORD_STATE = 4.5
_WORD_STATES_RANGE = (3, 12)
_MAX_CLIPS_PER_BATCH = 500


@dataclass
class TrainingExample:
    """One training utterance: its static features, and the training graph of its transcript.

    Each training stage replaces `features`. Each realignment replaces `occupancy`, the posteriors of the
    graph's states.
    """

    speaker: str | None
    statics: np.ndarray
    graph: TrainingGraph
    features: np.ndarray = field(init=False)
    occupancy: Occupancy = field(init=False)
    _cached_senones: tuple[StateTying, np.ndarray] | None = field(init=False, default=None)

    def senones(self, tying: StateTying) -> np.ndarray:
        """Return the senone of each of the graph's states. The result is cached for the latest `tying`."""
        if self._cached_senones is None or self._cached_senones[0] is not tying:
            self._cached_senones = tying, tying.senones(self.graph.contexts)
        return self._cached_senones[1]


def choose_lexicon(
    transcripts: Iterable[str], path: Path | None, config: HmmConfig, normalize: Callable[[str], str]
) -> Lexicon:
    """Return the lexicon of the transcripts, with the dictionary in `path` if the units are phones."""
    counts = Counter(word for text in transcripts for word in text.split())
    if not counts:
        raise InputError("The training data has no transcribed words.")
    kind = _default_units(counts, path) if config.units == "auto" else config.units
    if (kind == "phones") != (path is not None):
        raise InputError(f"Units of {kind} {'take no' if path else 'need a'} --lexicon.")
    entries = read_lexicon(path, normalize) if path else {}
    return Lexicon.covering(counts, kind, entries, guesses=kind == "phones" and config.guess)


def _default_units(counts: Counter[str], lexicon: Path | None) -> UnitKind:
    if lexicon:
        return "phones"
    is_small_vocabulary = (
        len(counts) <= _MAX_WHOLE_WORD_VOCABULARY
        and np.median(list(counts.values())) >= _MIN_EXAMPLES_PER_WORD
    )
    if is_small_vocabulary:
        return "words"
    return "characters" if is_spaceless(" ".join(counts)) else "letters"


def report_missing_words(utterances: Sequence[Utterance], lexicon: Lexicon) -> None:
    """Warn about words that the lexicon lacks, or raise InputError if they are most of the speech.

    Words that G2P cannot pronounce share one garbage model, so the rest of their utterances is still used.
    """
    counts = Counter(word for utterance in utterances for word in utterance.text.split())
    missing = {word: count for word, count in counts.most_common() if word not in lexicon.entries}
    if missing and lexicon.kind == "phones":
        report = (
            f"{len(missing)} of {len(counts)} words, said {sum(missing.values())} times, "
            f"are missing from the lexicon: {abbreviated_list(missing, 10)}."
        )
        if 2 * sum(missing.values()) > counts.total():
            raise InputError(f"{report} That is most of the speech. Add them, or drop --lexicon.")
        unpronounceable = [word for word in missing if not lexicon.pronounce(word)]
        if len(unpronounceable) < len(missing):
            report += " Their pronunciations are guessed."
        if unpronounceable:
            report += f" Until you add them, {abbreviated_list(unpronounceable)} cannot be recognised."
        log.warning(report)


def choose_topology(
    utterances: Sequence[Utterance], seconds: float, lexicon: Lexicon, config: HmmConfig
) -> Topology:
    """Choose the number of states for each unit, and whether units are context-dependent."""
    if lexicon.kind != "words":
        triphones = config.reaches("tri") and len(lexicon.units) <= _MAX_TRIPHONE_UNITS
        return Topology(config.states or _STATES_PER_SUBWORD_UNIT, triphones)
    word_count = sum(len(utterance.text.split()) for utterance in utterances)
    frames_per_word = seconds / config.features.frame_seconds / word_count
    states = int(np.clip(round(frames_per_word / _FRAMES_PER_WORD_STATE), *_WORD_STATES_RANGE))
    return Topology(config.states or states, triphones=False)


def load_examples(
    utterances: Sequence[Utterance],
    sample_rate: int,
    frontend: HmmFrontend,
    lexicon: Lexicon,
    topology: Topology,
) -> list[TrainingExample]:
    """Extract the static features and build the training graph of each utterance.

    Clips with fewer frames than their transcripts have states are left out and reported.
    """
    examples = []
    too_short = []
    for batch in speaker_batches(utterances):
        clips = [read_clip(utterance, sample_rate) for utterance in batch]
        for utterance, statics in zip(batch, frontend.statics(clips, sample_rate), strict=True):
            graph = transcript_graph(
                list(map(lexicon.pronounce_or_garbage, utterance.text.split())), topology
            )
            if len(statics) >= graph.min_frames:
                examples.append(TrainingExample(utterance.speaker, statics, graph))
            else:
                too_short.append(utterance.id)
    cause = "have fewer frames than their words have states"
    report_left_out(too_short, len(utterances), cause, "Check the transcripts, or lower --states.")
    return examples


def report_left_out(ids: Sequence[str], total: int, cause: str, advice: str) -> None:
    """Warn that the clips `ids` are left out, or raise InputError if no clip is left."""
    report = f"{len(ids)} of {total} clips {cause}"
    if len(ids) == total:
        raise InputError(f"{report}: {abbreviated_list(ids)}. {advice}")
    if ids:
        log.warning("%s and are left out: %s.", report, abbreviated_list(ids, 10))


def speaker_batches(utterances: Sequence[Utterance]) -> Iterator[list[Utterance]]:
    """Yield batches of one speaker's utterances, each small enough for its audio to fit in memory."""
    for group in by_speaker(utterances, lambda utterance: utterance.speaker):
        for batch in np.array_split(np.arange(len(group)), -(-len(group) // _MAX_CLIPS_PER_BATCH)):
            yield [group[number] for number in batch]


def by_speaker(items: Iterable[T], speaker: Callable[[T], str | None]) -> list[list[T]]:
    """Group the items by speaker. An item without a speaker is a group of its own."""
    groups: dict[Hashable, list[T]] = {}
    for number, item in enumerate(items):
        name = speaker(item)
        groups.setdefault((number,) if name is None else name, []).append(item)
    return list(groups.values())


def even_sample(items: Sequence[T], fraction: float) -> list[T]:
    """Return a repeatable random sample of about that `fraction` of the items: at least one, in order."""
    count = int(np.clip(round(fraction * len(items)), 1, len(items)))
    return [items[number] for number in sorted(np.random.default_rng(0).permutation(len(items))[:count])]


def sample_frames(examples: Sequence[TrainingExample], frames: int) -> list[TrainingExample]:
    """Return a repeatable random sample of the examples with about `frames` frames, or all of them."""
    return even_sample(examples, frames / sum(len(example.statics) for example in examples))
