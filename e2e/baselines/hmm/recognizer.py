"""The HMM system as a `Recognizer`."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

import lm
from e2e.baselines.hmm import storage
from e2e.baselines.hmm.acoustics import AcousticModel
from e2e.baselines.hmm.adaptation import Adapter
from e2e.baselines.hmm.corpus import by_speaker
from e2e.baselines.hmm.decoder import Decoder, SearchSpace
from e2e.baselines.hmm.gmm import best_emissions, moments
from e2e.baselines.hmm.graph import NO_WORD, STATE, UNIT, Graph
from e2e.baselines.hmm.language import Language, spellable_words, words_of
from e2e.baselines.hmm.lexicon_tree import lexicon_tree
from e2e.baselines.hmm.training import BEAM
from e2e.baselines.hmm.trellis import Alignment, viterbi
from e2e.data.audio import Clip
from e2e.data.text import Normalizer
from e2e.frontend.classic.endpoints import speech_span
from e2e.hypothesis import Hypothesis, Word
from e2e.recognizers.base import AlignmentMap, Recognizer
from e2e.search.jsgf import read_grammar
from e2e.search.settings import SearchSettings
from e2e.transcription.activity import has_speech
from lm.ngram.model import NgramModel
from lm.support.errors import InputError, some

_DEFAULTS: dict[str, Any] = {
    name: getattr(Decoder, name) for name in ("beam", "lm_weight", "length_bonus", "unknown_penalty")
}
_HONOURED = {
    *_DEFAULTS,
    "lm",
    "grammar",
    "closed_vocabulary",
    "nbest",
    "batch_size",
    "threads",
    "device",
    "language",
}
_ALIGNMENT_BEAM = 600.0
_PAUSE_LABEL = "·"


@dataclass(frozen=True)
class Encoded:
    """Frame t of `inputs` lasts from times[t] to times[t + 1]."""

    inputs: np.ndarray
    times: np.ndarray
    has_speech: bool


class HmmRecognizer(Recognizer[Encoded]):
    """`ngram` is that of the training transcripts. It serves when no LM or grammar is named."""

    kind = "hmm"

    def __init__(
        self, model: AcousticModel, ngram: NgramModel, sample_rate: int, normalizer: Normalizer
    ) -> None:
        super().__init__(sample_rate, normalizer)
        self.model, self.ngram = model, ngram
        self.pools_speakers = model.unadapted is not None or model.frontend.config.normalize == "speaker"
        self._last_space: tuple[object, SearchSpace] | None = None

    def resolve(self, settings: SearchSettings) -> SearchSettings:
        if refused := [f"--{name.replace('_', '-')}" for name in settings.changed() if name not in _HONOURED]:
            raise InputError(f"An HMM cannot use {some(refused)}. It takes a word n-gram or a grammar.")
        if settings.lm and settings.grammar:
            raise InputError("Give --lm or --grammar, not both.")
        if settings.device != "cpu":
            raise InputError(f"An HMM runs on the CPU, not on {settings.device}.")
        settings = settings.with_defaults(**_DEFAULTS)
        self._space(settings)
        return settings

    def tunable(self, settings: SearchSettings) -> dict[str, tuple[float, float]]:
        return {"lm_weight": (0.0, 2.5), "length_bonus": (-4.0, 3.0)}

    def encode(self, clips: Sequence[Clip]) -> list[Encoded]:
        frontend = self.model.frontend
        spoken = [has_speech(clip.samples, self.sample_rate) for clip in clips]
        # A clip of silence tells nothing of its speaker.
        clips = [
            clip if speech else replace(clip, speaker=None)
            for clip, speech in zip(clips, spoken, strict=True)
        ]
        features = [frontend.features(statics) for statics in frontend.statics(clips, self.sample_rate)]
        if self._adapter:
            for group in by_speaker(np.flatnonzero(spoken).tolist(), lambda number: clips[number].speaker):
                adapted = self._adapter.adapted([features[number] for number in group])
                for number, frames in zip(group, adapted, strict=True):
                    features[number] = frames
        return [
            Encoded(self.model.inputs(frames), self._times(clip, len(frames)), speech)
            for clip, frames, speech in zip(clips, features, spoken, strict=True)
        ]

    def decode(self, encoded: Sequence[Encoded], settings: SearchSettings) -> list[Hypothesis]:
        decoder = self._decoder(self.resolve(settings))

        def decode_one(clip: Encoded) -> Hypothesis:
            if not clip.has_speech:
                return Hypothesis("")
            return decoder.hypothesis(clip.inputs, clip.times, settings.nbest)

        with ThreadPoolExecutor(settings.threads or 1) as pool:
            return list(pool.map(decode_one, encoded))

    def align(self, encoded: Encoded, text: str) -> Hypothesis:
        """A word's confidence falls as its frames score below the senones that suit them best."""
        words = text.split()
        graph, path = self._best_path(encoded, text)
        assert path.scores is not None
        shortfall = best_emissions(self.model.scorer, encoded.inputs) - np.diff(path.scores, prepend=0.0)
        numbers = [number for number, word in enumerate(words) for _ in self.model.lexicon.split(word)]
        owners = np.array([*numbers, NO_WORD])[graph.words[path.occupancy.states]]
        timed = []
        for number, word in enumerate(words):
            frames = np.flatnonzero(owners == number)
            confidence = float(np.exp(-self.model.scale * max(shortfall[frames].mean(), 0)))
            start, end = encoded.times[[frames[0], frames[-1] + 1]].tolist()
            timed.append(Word(word, start, end, confidence))
        score = self.model.scale * path.log_likelihood
        return Hypothesis(" ".join(words), score, {"acoustic": score}, tuple(timed))

    def alignment_map(self, encoded: Encoded, hypothesis: Hypothesis) -> AlignmentMap:
        """A row for each unit on the best path."""
        if not hypothesis.text:
            return AlignmentMap("HMM", np.ones((1, len(encoded.inputs)), np.float32), [_PAUSE_LABEL])
        graph, path = self._best_path(encoded, hypothesis.text)
        contexts = graph.contexts[path.occupancy.states]
        begins = np.diff(path.occupancy.states - contexts[:, STATE], prepend=-1) != 0
        weights = np.cumsum(begins) - 1 == np.arange(begins.sum())[:, None]
        names = [_PAUSE_LABEL, *self.model.lexicon.units]
        return AlignmentMap(
            "HMM", weights.astype(np.float32), [names[unit] for unit in contexts[begins, UNIT]]
        )

    def frame_states(self, clip: Clip, text: str, unknown: int) -> np.ndarray:
        """The senone of each frame of the whole clip, or `unknown`. For speed, it adapts to no speaker."""
        model, config = self.model, self.model.frontend.config
        states = np.full(
            round(len(clip.samples) / self.sample_rate / config.frame_seconds), unknown, np.int32
        )
        features = model.frontend.features(model.frontend.statics([clip], self.sample_rate)[0])
        words = model.lexicon.split(text)
        if all(map(model.lexicon.spell_or_stand_in, words)):
            graph, scorer = model.graph(words), (model.unadapted or model.gmm).scorer
            if len(features) >= graph.shortest:
                senones = model.tying.senones(graph.contexts)
                path = viterbi(graph, senones, scorer, moments(features), BEAM).occupancy.states
                covered = states[round(self._times(clip, 0)[0] / config.frame_seconds) + 1 :][: len(path)]
                covered[:] = senones[path[: len(covered)]]
        return states

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return storage.pack(self.model, self.ngram)

    @classmethod
    def from_state(
        cls, config: dict[str, Any], arrays: dict[str, np.ndarray], sample_rate: int, normalizer: Normalizer
    ) -> Self:
        return cls(*storage.unpack(config, arrays), sample_rate, normalizer)

    def _times(self, clip: Clip, frames: int) -> np.ndarray:
        config = self.model.frontend.config
        first = speech_span(clip.samples, self.sample_rate, config).start if config.endpoint_db else 0
        step = round(config.frame_seconds * self.sample_rate)
        return (first + np.arange(frames + 1)) * step / self.sample_rate

    def _best_path(self, encoded: Encoded, text: str) -> tuple[Graph, Alignment]:
        lexicon = self.model.lexicon
        words = lexicon.split(text)
        if missing := [word for word in dict.fromkeys(words) if not lexicon.spell_or_stand_in(word)]:
            raise InputError(
                f"Some words cannot be spelled with the model's {lexicon.kind}: {some(missing)}."
            )
        graph = self.model.graph(words)
        if len(encoded.inputs) < graph.shortest:
            raise InputError(
                f"The text needs {graph.shortest} frames, but the audio has {len(encoded.inputs)}."
            )
        senones = self.model.tying.senones(graph.contexts)
        return graph, viterbi(graph, senones, self.model.scorer, encoded.inputs, _ALIGNMENT_BEAM)

    @cached_property
    def _adapter(self) -> Adapter | None:
        return Adapter(self.model, self.model.unadapted, self._own_space) if self.model.unadapted else None

    def _decoder(self, settings: SearchSettings) -> Decoder:
        # An LM of weight 0 is no LM, so its vocabulary must not count either.
        space = self._space(settings) if settings.lm_weight or settings.grammar else self._own_space
        weights = {name: getattr(settings, name) for name in _DEFAULTS}
        return Decoder(space, self.model.scorer, self.model.scale, **weights)

    def _space(self, settings: SearchSettings) -> SearchSpace:
        """The last one is kept, since tuning asks for it again and again."""
        if not (name := settings.grammar or settings.lm):
            return self._own_space
        path = Path(name)
        key = (name, settings.grammar, settings.closed_vocabulary, path.exists() and path.stat().st_mtime_ns)
        if self._last_space is None or self._last_space[0] != key:
            self._last_space = key, self._built(self._language(name, settings))
        return self._last_space[1]

    def _language(self, name: str, settings: SearchSettings) -> Language:
        if settings.grammar:
            grammar = read_grammar(name, self.normalizer)
            return Language.of_grammar(grammar, self.model.lexicon, self.ngram.table, name)
        ngram = lm.load(name, self.normalizer)
        if not isinstance(ngram, NgramModel) or not ngram.units.are_words:
            raise InputError(f"{name}: an HMM needs an n-gram over words. Make one with `e2e lm ngram`.")
        extra = () if settings.closed_vocabulary else self._own_space.language.words
        return Language.of_ngram(ngram, [*spellable_words(ngram, self.model.lexicon, name), *extra])

    @cached_property
    def _own_space(self) -> SearchSpace:
        return self._built(
            Language.of_ngram(self.ngram, filter(self.model.lexicon.spell, words_of(self.ngram)))
        )

    def _built(self, language: Language) -> SearchSpace:
        spellings = [self.model.lexicon.spell(word) for word in language.words]
        tree = lexicon_tree(spellings, self.model.topology, self.model.tying)
        return SearchSpace(language, self.model.lexicon, tree)
