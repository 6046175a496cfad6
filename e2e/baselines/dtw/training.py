"""DTW training: cutting transcribed clips into word examples, and making templates of those."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median_low

import numpy as np

from e2e.audio.reading import Clip, audio_info
from e2e.baselines.dtw.config import DtwConfig
from e2e.baselines.dtw.model import TemplateModel
from e2e.baselines.dtw.recognizer import DtwRecognizer
from e2e.baselines.dtw.templates import learn_transform, reduce_examples
from e2e.baselines.hmm import HmmConfig, train_hmm
from e2e.baselines.hmm.corpus import by_speaker
from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from e2e.frontend.classic import FeatureConfig, extract
from e2e.frontend.classic.endpoints import frame_levels_db, speech_span
from e2e.frontend.classic.spectrum import frame_shift_samples
from e2e.hypothesis import Word
from e2e.recognizers.base import Recognizer
from e2e.text.normalizer import Normalizer
from e2e.vad.energy import has_speech
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

MAX_WORDS = 2000
_MIN_EXAMPLE_FRAMES = 3
_SILENCE_TEMPLATES = 32
_MAX_SILENCE_FRAMES = 1000
_TEMPLATES_PER_ISOLATED_WORD = 24
_TEMPLATES_PER_CONNECTED_WORD = 6
_MAX_SAMPLE_RATE_HZ = 16_000
_SAMPLE_RATE_PROBES = 25  # files whose median sample rate the model takes


def train_dtw(
    utterances: Sequence[Utterance], config: DtwConfig | None = None, lexicon: Path | None = None
) -> DtwRecognizer:
    """Train a DTW recogniser from transcribed clips.

    If clips hold several words, a monophone HMM is trained first, with `lexicon` if one is given. Its
    forced alignments cut the clips into words.
    """
    config = config or DtwConfig()
    normalizer = Normalizer()
    utterances = [replace(utterance, text=normalizer(utterance.text)) for utterance in utterances]
    _check_vocabulary(utterances)
    probes = utterances[:: 1 + len(utterances) // _SAMPLE_RATE_PROBES]
    rates = (audio_info(utterance.audio).sample_rate for utterance in probes)
    rate = config.sample_rate or min(_MAX_SAMPLE_RATE_HZ, median_low(rates))
    isolated = all(" " not in utterance.text for utterance in utterances)
    if config.connected is None:
        config = replace(config, connected=not isolated)
    if config.templates == "auto":
        count = _TEMPLATES_PER_CONNECTED_WORD if config.connected else _TEMPLATES_PER_ISOLATED_WORD
        config = replace(config, templates=count)
    if not isolated:  # the HMM finds the ends of words, and silence gets templates of its own
        config = replace(config, features=replace(config.features, endpoint_db=None))

    examples = _WordExamples(rate, config.features, None if isolated else _train_aligner(utterances, lexicon))
    for group in by_speaker(utterances, lambda utterance: utterance.speaker):
        examples.add(group)
    examples.report(utterances)

    recognizer = DtwRecognizer(_build_model(examples, config), rate, normalizer)
    recognizer.clip_seconds = examples.seconds / len(utterances)
    return recognizer


def _check_vocabulary(utterances: Sequence[Utterance]) -> None:
    count = len({word for utterance in utterances for word in utterance.text.split()})
    if count == 0:
        raise InputError("The training set has no words. Check its transcripts.")
    if count > MAX_WORDS:
        raise InputError(
            f"The training set has {count:,} different words, and templates suit at most {MAX_WORDS:,}. "
            "Use e2e baseline hmm."
        )


def _train_aligner(utterances: Sequence[Utterance], lexicon: Path | None) -> Recognizer:
    log.info("Training a monophone HMM, to cut the clips into words by forced alignment.")
    # Whole-word HMMs align badly: from a flat start, their silence model absorbs speech.
    return train_hmm(utterances, lexicon, HmmConfig(system="mono", units="phones" if lexicon else "letters"))


@dataclass
class _WordExamples:
    """Collects the feature frames of each word's examples and of silence, one speaker at a time."""

    rate: int
    features: FeatureConfig
    aligner: Recognizer | None
    words: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    silence: list[np.ndarray] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    seconds: float = 0.0

    def add(self, utterances: Sequence[Utterance]) -> None:
        clips = [read_clip(utterance, self.rate) for utterance in utterances]
        self.seconds += sum(len(clip.samples) for clip in clips) / self.rate
        features = extract(clips, self.rate, self.features)
        for clip, frames, words in zip(clips, features, self._word_times(utterances), strict=True):
            if (
                words is None
                or len(frames) < _MIN_EXAMPLE_FRAMES
                or (words and not has_speech(clip.samples, self.rate))
            ):
                self.skipped.append(clip.id)
            else:
                self._cut_into_words(clip, frames, words)

    def _word_times(self, utterances: Sequence[Utterance]) -> list[Sequence[Word] | None]:
        """Return each utterance's timed words, or None where forced alignment fails."""
        if self.aligner is None:
            return [[Word(word, 0.0, np.inf, 1.0) for word in u.text.split()] for u in utterances]
        times: list[Sequence[Word] | None] = []
        encoded = self.aligner.encode([read_clip(u, self.aligner.sample_rate) for u in utterances])
        for utterance, clip in zip(utterances, encoded, strict=True):
            try:
                times.append(self.aligner.align(clip, utterance.text).words)
            except InputError:
                times.append(None)
        return times

    def _cut_into_words(self, clip: Clip, frames: np.ndarray, words: Sequence[Word]) -> None:
        span = speech_span(clip.samples, self.rate, self.features)
        frame_centres = (
            (np.arange(span.start, span.stop) + 0.5)
            * frame_shift_samples(self.rate, self.features)
            / self.rate
        )
        is_silence = np.ones(len(frames), bool)
        for word in words:
            inside = (word.start <= frame_centres) & (frame_centres < word.end)
            is_silence &= ~inside
            if inside.sum() >= _MIN_EXAMPLE_FRAMES:
                self.words[word.text].append(frames[inside])
        # The quietest frame always counts as silence, so that every clip gives some.
        is_silence[frame_levels_db(clip.samples, self.rate, self.features)[span].argmin()] = True
        self.silence.append(frames[is_silence])

    def report(self, utterances: Sequence[Utterance]) -> None:
        """Warn about skipped clips and words without examples. Raise InputError if no word has one."""
        if not self.words:
            raise InputError(
                f"No clip holds a usable word: {abbreviated_list(self.skipped)} are silent or too short."
            )
        if self.skipped:
            log.warning(
                "Left out %d clips that are silent or cannot be aligned to their text: %s.",
                len(self.skipped),
                abbreviated_list(self.skipped),
            )
        if without_examples := sorted(
            {word for u in utterances for word in u.text.split()} - self.words.keys()
        ):
            log.warning(
                "%d words have no usable example and will not be recognised: %s.",
                len(without_examples),
                abbreviated_list(without_examples),
            )


def _build_model(examples: _WordExamples, config: DtwConfig) -> TemplateModel:
    transform = learn_transform(list(examples.words.values()), config.distance)
    templates = {
        word: reduce_examples([frames @ transform for frames in examples.words[word]], config)
        for word in sorted(examples.words)
    }
    silence_frames = (
        np.random.default_rng(0).permutation(np.concatenate(examples.silence))[:_MAX_SILENCE_FRAMES]
        @ transform
    )
    silence = reduce_examples(list(silence_frames[:, None]), replace(config, templates=_SILENCE_TEMPLATES))
    log.info("Kept %d templates of %d words.", sum(map(len, templates.values())), len(templates))
    return TemplateModel(config, transform, templates, silence)
