"""The HMM system as a `Recognizer`."""

from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

import lm
from e2e.audio.reading import Clip
from e2e.baselines.hmm import storage
from e2e.baselines.hmm.acoustics import AcousticModel
from e2e.baselines.hmm.adaptation import Adapter
from e2e.baselines.hmm.corpus import by_speaker
from e2e.baselines.hmm.decoder import Decoder, SearchSpace
from e2e.baselines.hmm.gmm import best_emissions
from e2e.baselines.hmm.graph import NO_WORD, STATE, UNIT, Graph
from e2e.baselines.hmm.language import Language, spellable_words, words_of
from e2e.baselines.hmm.lattice import EDGE, Lattice
from e2e.baselines.hmm.rescoring import SecondPass, TextScores, text_scores
from e2e.baselines.hmm.trellis import Alignment, viterbi
from e2e.baselines.runtime import require_cpu_float32
from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.language_models import file_cache_key
from e2e.frontend.classic.endpoints import speech_span
from e2e.hypothesis import Hypothesis, Word
from e2e.recognizers.base import Recognizer
from e2e.search.jsgf import read_grammar
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from e2e.vad.energy import has_speech
from lm import LanguageModel
from lm.ngram.model import NgramModel
from lm.support.errors import InputError, some

_DEFAULTS: dict[str, Any] = {
    name: getattr(Decoder, name) for name in ("beam", "lm_weight", "length_bonus", "unknown_penalty")
}
_HONOURED = {
    *_DEFAULTS,
    *("lm", "neural_lm", "neural_lm_weight", "grammar", "closed_vocabulary"),
    *("nbest", "batch_size", "threads", "device", "precision", "language", "chunk"),
}
_ALIGNMENT_BEAM = 600.0
_PAUSE_LABEL = "·"
_MAX_CACHED_GRAPHS = 4


@dataclass(frozen=True)
class Encoded:
    """Frame t of `inputs` lasts from times[t] to times[t + 1]."""

    inputs: np.ndarray
    times: np.ndarray
    has_speech: bool


@dataclass
class _SharedCache:
    """What is slow to build. The shallow copies that `with_settings` makes all refer to one cache."""

    lms: dict[tuple[str, int], tuple[LanguageModel, TextScores]] = field(default_factory=dict)
    spaces: dict[Hashable, SearchSpace] = field(default_factory=dict)
    """The decoding graphs of the latest LMs and grammars, oldest first."""
    own_space: SearchSpace | None = None
    adapter: Adapter | None = None


class HmmRecognizer(Recognizer[Encoded]):
    """`ngram` is that of the training transcripts. It serves when no LM or grammar is named."""

    kind = "hmm"

    def __init__(
        self, model: AcousticModel, ngram: NgramModel, sample_rate: int, normalizer: Normalizer
    ) -> None:
        super().__init__(sample_rate, normalizer)
        self.model, self.ngram = model, ngram
        self.pools_speakers = model.unadapted is not None or model.frontend.config.normalize == "speaker"
        self._cache = _SharedCache()

    def resolve(self, settings: SearchSettings) -> SearchSettings:
        if refused := [f"--{name.replace('_', '-')}" for name in settings.changed() if name not in _HONOURED]:
            raise InputError(f"An HMM cannot use {some(refused)}. It takes language models or a grammar.")
        if settings.lm and settings.grammar:
            raise InputError("Give --lm or --grammar, not both.")
        require_cpu_float32(settings.runtime, "An HMM")
        if settings.neural_lm_weight and not settings.neural_lm:
            raise InputError("--neural-lm-weight needs a --neural-lm.")
        if settings.neural_lm:
            settings = settings.with_defaults(lm_weight=0.5, neural_lm_weight=0.5)
        settings = settings.with_defaults(**_DEFAULTS)
        if second := self._second_lm(settings):
            self._lm(second[1])
        self._space(settings)
        return settings

    def tunable(self, settings: SearchSettings) -> dict[str, tuple[float, float]]:
        second = {"neural_lm_weight": (0.0, 1.5)} if settings.neural_lm else {}
        return {"lm_weight": (0.0, 2.5), "length_bonus": (-4.0, 3.0), **second}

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
        return [best for _, best in self.lattices(encoded, settings)]

    def lattices(
        self, encoded: Sequence[Encoded], settings: SearchSettings
    ) -> Iterator[tuple[Lattice, Hypothesis]]:
        """Each clip's lattice, which `decoder` made, and the best of it. That of silence is empty."""
        decoder, last_pass = self.decoder(settings), self._last_pass(settings)

        def search(clip: Encoded) -> Lattice:
            return decoder.lattice(clip.inputs) if clip.has_speech else Lattice(np.zeros(0, EDGE))

        with ThreadPoolExecutor(settings.threads or 1) as pool:
            for clip, lattice in zip(encoded, pool.map(search, encoded), strict=True):
                yield lattice, last_pass.best(lattice, clip.times, settings.nbest)

    def decoder(self, settings: SearchSettings) -> Decoder:
        """The first pass. Its n-gram or grammar stands in for a second LM too, with the weight of both."""
        settings = self.resolve(settings)
        weights = {name: getattr(settings, name) for name in _DEFAULTS}
        weights["lm_weight"] += settings.neural_lm_weight or 0.0
        # An LM of weight 0 is no LM, so its vocabulary must not count either.
        space = self._space(settings) if weights["lm_weight"] or settings.grammar else self._own_space
        return Decoder(space, self.model.scorer, self.model.scale, **weights)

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

    def fit_of(self, encoded: Encoded, text: str) -> float:
        return self.model.scale * self._best_path(encoded, text)[1].log_likelihood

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

    @property
    def _adapter(self) -> Adapter | None:
        if self._cache.adapter is None and self.model.unadapted:
            self._cache.adapter = Adapter(self.model, self.model.unadapted, self._own_space)
        return self._cache.adapter

    def _last_pass(self, settings: SearchSettings) -> Decoder | SecondPass:
        decoder, second = self.decoder(settings), self._second_lm(self.resolve(settings))
        if second is None or not second[2]:
            return decoder
        part, name, weight = second
        return SecondPass(decoder, self._lm(name)[1], weight, part)

    def _second_lm(self, settings: SearchSettings) -> tuple[str, str, float] | None:
        """The part of the score, the name and the weight of an LM that the search cannot use."""
        if not settings.lm or self._word_ngram(settings.lm):
            name = settings.neural_lm
            return ("neural_lm", name, settings.neural_lm_weight or 0.0) if name else None
        if settings.neural_lm:
            raise InputError("To use two language models, give the word n-gram as --lm.")
        if settings.closed_vocabulary:
            raise InputError(f"{settings.lm}: is no n-gram over words, which --closed-vocabulary needs.")
        return "lm", settings.lm, settings.lm_weight or 0.0

    def _lm(self, name: str) -> tuple[LanguageModel, TextScores]:
        if (key := file_cache_key(name)) not in self._cache.lms:
            model = lm.load(name, self.normalizer)
            self._cache.lms[key] = model, text_scores(model, self.normalizer)
        return self._cache.lms[key]

    def _word_ngram(self, name: str) -> NgramModel | None:
        model, _ = self._lm(name)
        return model if isinstance(model, NgramModel) and model.units.are_words else None

    def _space(self, settings: SearchSettings) -> SearchSpace:
        """Return the decoding graph of the settings' grammar or word n-gram, from the cache if possible."""
        ngram = self._word_ngram(settings.lm) if settings.lm else None
        if not (name := settings.grammar or (ngram and settings.lm)):
            return self._own_space
        key = file_cache_key(name), settings.grammar, settings.closed_vocabulary
        spaces = self._cache.spaces
        if (space := spaces.get(key)) is None:
            language = self._language(name, ngram, settings.closed_vocabulary)
            space = spaces[key] = SearchSpace.of(language, self.model)
            for old_key in list(spaces)[:-_MAX_CACHED_GRAPHS]:
                spaces.pop(old_key, None)  # another thread may have removed it already
        return space

    def _language(self, name: str, ngram: NgramModel | None, is_closed: bool) -> Language:
        if ngram is None:
            grammar = read_grammar(name, self.normalizer)
            return Language.of_grammar(grammar, self.model.lexicon, self.ngram.table, name)
        extra = () if is_closed else self._own_space.language.words
        return Language.of_ngram(ngram, [*spellable_words(ngram, self.model.lexicon, name), *extra])

    @property
    def _own_space(self) -> SearchSpace:
        if self._cache.own_space is None:
            words = filter(self.model.lexicon.spell, words_of(self.ngram))
            self._cache.own_space = SearchSpace.of(Language.of_ngram(self.ngram, words), self.model)
        return self._cache.own_space
