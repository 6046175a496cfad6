"""From transcribed clips to templates."""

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
from e2e.frontend.classic.endpoints import levels, speech_span
from e2e.frontend.classic.spectrum import frame_step
from e2e.hypothesis import Word
from e2e.recognizers.base import Recognizer
from e2e.text.normalizer import Normalizer
from e2e.vad.energy import has_speech
from lm.support.errors import InputError, some

log = logging.getLogger(__name__)

MAX_WORDS = 2000
_SHORTEST = 3
"""Frames in a usable example."""
_SILENCES = 32
_SILENCE_SAMPLE = 1000


def train_dtw(
    utterances: Sequence[Utterance], config: DtwConfig | None = None, lexicon: Path | None = None
) -> DtwRecognizer:
    """Where clips hold several words, an HMM is trained (with `lexicon`, if any) to cut them apart."""
    config, normalizer = config or DtwConfig(), Normalizer()
    utterances = [replace(utterance, text=normalizer(utterance.text)) for utterance in utterances]
    _check_vocabulary(utterances)
    rates = (
        audio_info(utterance.audio).sample_rate for utterance in utterances[:: 1 + len(utterances) // 25]
    )
    rate = config.sample_rate or min(16000, median_low(rates))
    isolated = all(" " not in utterance.text for utterance in utterances)
    if config.connected is None:
        config = replace(config, connected=not isolated)
    if config.templates == "auto":
        config = replace(config, templates=6 if config.connected else 24)
    if not isolated:  # the HMM finds the ends of words, and silence gets templates of its own
        config = replace(config, features=replace(config.features, endpoint_db=None))

    examples = _Examples(rate, config.features, None if isolated else _train_aligner(utterances, lexicon))
    for group in by_speaker(utterances, lambda utterance: utterance.speaker):
        examples.add(group)
    examples.report(utterances)

    recognizer = DtwRecognizer(_model(examples, config), rate, normalizer)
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
    log.info("Training a small HMM to cut the clips into words.")
    # Whole-word models are too loose for this: from a flat start, their silence takes in speech.
    return train_hmm(utterances, lexicon, HmmConfig(system="mono", units="phones" if lexicon else "letters"))


@dataclass
class _Examples:
    """The frames of each word and of silence, gathered a speaker at a time."""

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
        for clip, frames, words in zip(clips, features, self._times(utterances), strict=True):
            if (
                words is None
                or len(frames) < _SHORTEST
                or (words and not has_speech(clip.samples, self.rate))
            ):
                self.skipped.append(clip.id)
            else:
                self._cut(clip, frames, words)

    def _times(self, utterances: Sequence[Utterance]) -> list[Sequence[Word] | None]:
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

    def _cut(self, clip: Clip, frames: np.ndarray, words: Sequence[Word]) -> None:
        span = speech_span(clip.samples, self.rate, self.features)
        middles = (np.arange(span.start, span.stop) + 0.5) * frame_step(self.rate, self.features) / self.rate
        quiet = np.ones(len(frames), bool)
        for word in words:
            inside = (word.start <= middles) & (middles < word.end)
            quiet &= ~inside
            if inside.sum() >= _SHORTEST:
                self.words[word.text].append(frames[inside])
        quiet[levels(clip.samples, self.rate, self.features)[span].argmin()] = True
        self.silence.append(frames[quiet])

    def report(self, utterances: Sequence[Utterance]) -> None:
        if not self.words:
            raise InputError(f"No clip holds a usable word: {some(self.skipped)} are silent or too short.")
        if self.skipped:
            log.warning(
                "Left out %d clips, silent or unfit for their text: %s.",
                len(self.skipped),
                some(self.skipped),
            )
        if lost := sorted({word for u in utterances for word in u.text.split()} - self.words.keys()):
            log.warning(
                "%d words have no usable example and will not be recognised: %s.", len(lost), some(lost)
            )


def _model(examples: _Examples, config: DtwConfig) -> TemplateModel:
    transform = learn_transform(list(examples.words.values()), config.distance)
    templates = {
        word: reduce_examples([frames @ transform for frames in examples.words[word]], config)
        for word in sorted(examples.words)
    }
    quiet = (
        np.random.default_rng(0).permutation(np.concatenate(examples.silence))[:_SILENCE_SAMPLE] @ transform
    )
    silence = reduce_examples(list(quiet[:, None]), replace(config, templates=_SILENCES))
    log.info("Kept %d templates of %d words.", sum(map(len, templates.values())), len(templates))
    return TemplateModel(config, transform, templates, silence)
