"""The HMM system as a `Recognizer`: features and fMLLR, first-pass decoding, rescoring, forced alignment."""

from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

import lm
from e2e.audio.reading import Clip
from e2e.baselines.hmm import storage
from e2e.baselines.hmm.acoustics import AcousticModel
from e2e.baselines.hmm.corpus import by_speaker
from e2e.baselines.hmm.decoder import DecodingGraph, HmmDecoder
from e2e.baselines.hmm.decoding_lm import DecodingLm, spellable_words, words_of
from e2e.baselines.hmm.fmllr_adaptation import FmllrAdapter
from e2e.baselines.hmm.gmm import best_emissions
from e2e.baselines.hmm.graph import NO_WORD, STATE, UNIT, TrainingGraph
from e2e.baselines.hmm.lattice import EDGE, WordLattice
from e2e.baselines.hmm.lexicon_words import lexicon_words
from e2e.baselines.hmm.rescoring import LatticeRescorer, TextScores, text_scores
from e2e.baselines.hmm.trellis import StateAlignment, viterbi
from e2e.baselines.runtime import require_cpu_float32
from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.language_models import file_cache_key
from e2e.frontend.classic.endpoints import speech_span
from e2e.hypothesis import Hypothesis, Word
from e2e.recognizers.base import Recognizer
from e2e.search.jsgf import read_grammar
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from lm import LanguageModel
from lm.ngram.model import NgramModel
from lm.support.errors import InputError, abbreviated_list

if TYPE_CHECKING:
    from e2e.baselines.hmm.hybrid import HybridModel

_DEFAULTS: dict[str, Any] = {
    name: getattr(HmmDecoder, name) for name in ("beam", "lm_weight", "length_bonus", "unknown_penalty")
}
_SUPPORTED_SETTINGS = {
    *_DEFAULTS,
    "lm",
    "neural_lm",
    "neural_lm_weight",
    "grammar",
    "closed_vocabulary",
    "nbest",
    "batch_size",
    "threads",
    "device",
    "precision",
    "language",
    "chunk",
    "vad",
}
_ALIGNMENT_BEAM_NATS = 600.0
_SILENCE_LABEL = "·"
_MAX_CACHED_GRAPHS = 4
_SHARED_LM_WEIGHT = 0.5  # the default for each LM when a second one rescores


@dataclass(frozen=True)
class HmmEncodedClip:
    """One clip as the decoder takes it. Frame t of `inputs` lasts from times[t] to times[t + 1] seconds."""

    inputs: np.ndarray
    times: np.ndarray
    has_speech: bool


class _RescoringLm(NamedTuple):
    """An LM that the first pass cannot use. `part` is the key of its term in `Hypothesis.parts`."""

    part: str
    name: str
    weight: float


@dataclass
class _SharedCache:
    """What is slow to build. The shallow copies that `with_settings` makes all refer to one cache."""

    lms: dict[tuple[str, int], tuple[LanguageModel, TextScores]] = field(default_factory=dict)
    graphs: dict[Hashable, DecodingGraph] = field(default_factory=dict)
    """The decoding graphs of the latest LMs and grammars, oldest first."""
    default_graph: DecodingGraph | None = None
    adapter: FmllrAdapter | None = None


class HmmRecognizer(Recognizer[HmmEncodedClip]):
    """A GMM-HMM, hybrid or tandem recogniser.

    `ngram` is the n-gram of the training transcripts, which is used when the settings name no LM or
    grammar.
    """

    kind = "hmm"

    def __init__(
        self,
        model: "AcousticModel | HybridModel",
        ngram: NgramModel,
        sample_rate: int,
        normalizer: Normalizer,
    ) -> None:
        super().__init__(sample_rate, normalizer)
        self.model = model
        self.ngram = ngram
        self.pools_speakers = isinstance(model, AcousticModel) and (
            model.unadapted is not None or model.frontend.config.normalize == "speaker"
        )
        self.is_lf_mmi_hybrid = not isinstance(model, AcousticModel)
        self._cache = _SharedCache()

    def resolve(self, settings: SearchSettings) -> SearchSettings:
        if refused := [
            f"--{name.replace('_', '-')}" for name in settings.changed() if name not in _SUPPORTED_SETTINGS
        ]:
            raise InputError(
                f"An HMM cannot use {abbreviated_list(refused)}. It takes language models or a grammar."
            )
        if settings.lm and settings.grammar:
            raise InputError("Give --lm or --grammar, not both.")
        require_cpu_float32(settings.runtime, "An HMM")
        if settings.neural_lm_weight and not settings.neural_lm:
            raise InputError("--neural-lm-weight needs a --neural-lm.")
        if settings.neural_lm:
            settings = settings.with_defaults(lm_weight=_SHARED_LM_WEIGHT, neural_lm_weight=_SHARED_LM_WEIGHT)
        settings = settings.with_defaults(**_DEFAULTS)
        # Open the LMs and compile the graph now, so that a bad file is refused before any decoding.
        if rescoring_lm := self._rescoring_lm(settings):
            self._open_lm(rescoring_lm.name)
        self._graph(settings)
        return settings

    def tunable(self, settings: SearchSettings) -> dict[str, tuple[float, float]]:
        rescoring_range = {"neural_lm_weight": (0.0, 1.5)} if settings.neural_lm else {}
        return {"lm_weight": (0.0, 2.5), "length_bonus": (-4.0, 3.0), **rescoring_range}

    def encode(self, clips: Sequence[Clip]) -> list[HmmEncodedClip]:
        """Run a hybrid's network, or extract features, which a SAT system adapts to each speaker by fMLLR."""
        model = self.model
        is_speech = [not self.is_silent(clip) for clip in clips]
        if not isinstance(model, AcousticModel):
            encoded = []
            for clip, speech in zip(clips, is_speech, strict=True):
                inputs = model.inputs(clip.samples)
                times = np.arange(len(inputs) + 1) * model.frame_seconds
                encoded.append(
                    HmmEncodedClip(inputs, times.clip(max=len(clip.samples) / self.sample_rate), speech)
                )
            return encoded
        frontend = model.frontend
        # Keep silent clips out of their speaker's statistics for normalisation and fMLLR.
        clips = [
            clip if speech else replace(clip, speaker=None)
            for clip, speech in zip(clips, is_speech, strict=True)
        ]
        features = [frontend.features(statics) for statics in frontend.statics(clips, self.sample_rate)]
        if self._adapter:
            for group in by_speaker(np.flatnonzero(is_speech).tolist(), lambda number: clips[number].speaker):
                adapted = self._adapter.adapted([features[number] for number in group])
                for number, frames in zip(group, adapted, strict=True):
                    features[number] = frames
        return [
            HmmEncodedClip(model.inputs(frames), self._frame_times(clip, len(frames)), speech)
            for clip, frames, speech in zip(clips, features, is_speech, strict=True)
        ]

    def decode(self, encoded: Sequence[HmmEncodedClip], settings: SearchSettings) -> list[Hypothesis]:
        return [best for _, best in self.lattices(encoded, settings)]

    def lattices(
        self, encoded: Sequence[HmmEncodedClip], settings: SearchSettings
    ) -> Iterator[tuple[WordLattice, Hypothesis]]:
        """Yield each clip's first-pass lattice and its best hypothesis after any rescoring.

        The lattice of a clip without speech is empty.
        """
        decoder = self.decoder(settings)
        final_pass = self._final_pass(settings)

        def search(clip: HmmEncodedClip) -> WordLattice:
            return decoder.lattice(clip.inputs) if clip.has_speech else WordLattice(np.zeros(0, EDGE))

        with ThreadPoolExecutor(settings.threads or 1) as pool:
            for clip, lattice in zip(encoded, pool.map(search, encoded), strict=True):
                yield lattice, final_pass.best(lattice, clip.times, settings.nbest)

    def decoder(self, settings: SearchSettings) -> HmmDecoder:
        """Return the first-pass decoder. Its n-gram or grammar also takes the weight of any rescoring LM."""
        settings = self.resolve(settings)
        weights = {name: getattr(settings, name) for name in _DEFAULTS}
        weights["lm_weight"] += settings.neural_lm_weight or 0.0
        # An LM with weight 0 is switched off, so it must not extend the vocabulary either.
        graph = self._graph(settings) if weights["lm_weight"] or settings.grammar else self._default_graph
        return HmmDecoder(graph, self.model.scorer, self.model.scale, **weights)

    def align(self, encoded: HmmEncodedClip, text: str) -> Hypothesis:
        """Return the word times of `text`, by Viterbi forced alignment.

        A word's confidence comes from the mean gap between the scores of its frames and those of the best
        senone at each frame, as in goodness of pronunciation (GOP).
        """
        words = text.split()
        graph, path = self._forced_alignment(encoded, text)
        assert path.scores is not None
        log_likelihood_gaps = best_emissions(self.model.scorer, encoded.inputs) - np.diff(
            path.scores, prepend=0.0
        )
        word_indices = [number for number, word in enumerate(words) for _ in self.model.lexicon.split(word)]
        frame_words = np.array([*word_indices, NO_WORD])[graph.words[path.occupancy.states]]
        timed = []
        for number, word in enumerate(words):
            frames = np.flatnonzero(frame_words == number)
            confidence = float(np.exp(-self.model.scale * max(log_likelihood_gaps[frames].mean(), 0)))
            start, end = encoded.times[[frames[0], frames[-1] + 1]].tolist()
            timed.append(Word(word, start, end, confidence))
        score = self.model.scale * path.log_likelihood
        return Hypothesis(" ".join(words), score, {"acoustic": score}, tuple(timed))

    def fit_of(self, encoded: HmmEncodedClip, text: str) -> float:
        return self.model.scale * self._forced_alignment(encoded, text)[1].log_likelihood

    def score_parts(self, encoded: HmmEncodedClip, text: str, settings: SearchSettings) -> dict[str, float]:
        words = self.model.lexicon.split(text)
        decoder = self.decoder(settings)
        parts = {"acoustic": self.fit_of(encoded, text)} | decoder.text_parts(words)
        if (rescoring_lm := self._rescoring_lm(settings)) and rescoring_lm.weight:
            _, scores = self._open_lm(rescoring_lm.name)
            part, _, weight = rescoring_lm
            parts["lm"] = parts.get("lm", 0.0) * (1 - weight / decoder.lm_weight)
            parts[part] = parts.get(part, 0.0) + weight * scores([text])[0]
        ngram = decoder.space.language.ngram
        if settings.closed_vocabulary and ngram and not all(word in ngram for word in words):
            parts["unknown"] = -np.inf
        return parts

    def alignment_map(self, encoded: HmmEncodedClip, hypothesis: Hypothesis) -> AlignmentMap:
        """Return the forced alignment of the hypothesis, with a row for each unit on the best path."""
        if not hypothesis.text:
            return AlignmentMap("HMM", np.ones((1, len(encoded.inputs)), np.float32), [_SILENCE_LABEL])
        graph, path = self._forced_alignment(encoded, hypothesis.text)
        contexts = graph.contexts[path.occupancy.states]
        # The states of one HMM are numbered in a row, so this difference changes where a new unit begins.
        begins_unit = np.diff(path.occupancy.states - contexts[:, STATE], prepend=-1) != 0
        weights = np.cumsum(begins_unit) - 1 == np.arange(begins_unit.sum())[:, None]
        names = [_SILENCE_LABEL, *self.model.lexicon.units]
        return AlignmentMap(
            "HMM", weights.astype(np.float32), [names[unit] for unit in contexts[begins_unit, UNIT]]
        )

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return storage.pack(self.model, self.ngram)

    @classmethod
    def from_state(
        cls, config: dict[str, Any], arrays: dict[str, np.ndarray], sample_rate: int, normalizer: Normalizer
    ) -> Self:
        return cls(*storage.unpack(config, arrays), sample_rate, normalizer)

    def _frame_times(self, clip: Clip, frames: int) -> np.ndarray:
        """Return the [frames + 1] frame boundaries in seconds, allowing for any trimmed leading silence."""
        config = self.model.gmm_system.frontend.config
        first = speech_span(clip.samples, self.sample_rate, config).start if config.endpoint_db else 0
        step = round(config.frame_seconds * self.sample_rate)
        return (first + np.arange(frames + 1)) * step / self.sample_rate

    def _forced_alignment(self, encoded: HmmEncodedClip, text: str) -> tuple[TrainingGraph, StateAlignment]:
        """Return the training graph of `text` and its Viterbi alignment, or raise InputError if none fits."""
        lexicon = self.model.lexicon
        words = lexicon.split(text)
        if missing := [word for word in dict.fromkeys(words) if not lexicon.pronounce_or_garbage(word)]:
            raise InputError(
                f"Some words cannot be spelled with the model's {lexicon.kind}: {abbreviated_list(missing)}."
            )
        graph = self.model.graph(words)
        if len(encoded.inputs) < graph.min_frames:
            raise InputError(
                f"The text needs {graph.min_frames} frames, but the audio has {len(encoded.inputs)}."
            )
        senones = self.model.tying.senones(graph.contexts)
        return graph, viterbi(graph, senones, self.model.scorer, encoded.inputs, _ALIGNMENT_BEAM_NATS)

    @property
    def _adapter(self) -> FmllrAdapter | None:
        model = self.model
        if self._cache.adapter is None and isinstance(model, AcousticModel) and model.unadapted:
            self._cache.adapter = FmllrAdapter(model, model.unadapted, self._default_graph)
        return self._cache.adapter

    def _final_pass(self, settings: SearchSettings) -> HmmDecoder | LatticeRescorer:
        """Return what picks the best hypothesis from a lattice: the rescorer if any, or else the decoder."""
        decoder = self.decoder(settings)
        rescoring_lm = self._rescoring_lm(self.resolve(settings))
        if rescoring_lm is None or not rescoring_lm.weight:
            return decoder
        _, scores = self._open_lm(rescoring_lm.name)
        return LatticeRescorer(decoder, scores, rescoring_lm.weight, rescoring_lm.part)

    def _rescoring_lm(self, settings: SearchSettings) -> _RescoringLm | None:
        """Return the LM that rescores the lattices under these settings, if there is one."""
        if not settings.lm or self._word_ngram(settings.lm):
            name = settings.neural_lm
            return _RescoringLm("neural_lm", name, settings.neural_lm_weight or 0.0) if name else None
        if settings.neural_lm:
            raise InputError("To use two language models, give the word n-gram as --lm.")
        if settings.closed_vocabulary:
            raise InputError(f"{settings.lm}: is not a word n-gram, which --closed-vocabulary needs.")
        return _RescoringLm("lm", settings.lm, settings.lm_weight or 0.0)

    def _open_lm(self, name: str) -> tuple[LanguageModel, TextScores]:
        if (key := file_cache_key(name)) not in self._cache.lms:
            model = lm.load(name, self.normalizer)
            self._cache.lms[key] = model, text_scores(model, self.normalizer)
        return self._cache.lms[key]

    def _word_ngram(self, name: str) -> NgramModel | None:
        """Return the LM in the file `name` if it is a word n-gram, which the first pass can use."""
        model, _ = self._open_lm(name)
        return model if isinstance(model, NgramModel) and model.units.are_words else None

    def _graph(self, settings: SearchSettings) -> DecodingGraph:
        """Return the decoding graph of the settings' grammar or word n-gram, from the cache if possible."""
        ngram = self._word_ngram(settings.lm) if settings.lm else None
        name = settings.grammar or (settings.lm if ngram else None)
        if not name and (settings.closed_vocabulary or not self._adds_lexicon_words):
            return self._default_graph
        key = name and file_cache_key(name), settings.grammar, settings.closed_vocabulary
        graphs = self._cache.graphs
        if (graph := graphs.get(key)) is None:
            language = self._decoding_lm(name, ngram, settings.closed_vocabulary)
            graph = graphs[key] = DecodingGraph.of(language, self.model)
            for old_key in list(graphs)[:-_MAX_CACHED_GRAPHS]:
                graphs.pop(old_key, None)  # another thread may have removed it already
        return graph

    def _decoding_lm(self, name: str | None, ngram: NgramModel | None, is_closed: bool) -> DecodingLm:
        """Return the first-pass LM of the file `name`, which is a grammar if `ngram` is None.

        Without a file, it is the n-gram of the training transcripts.
        """
        lexicon = self.model.lexicon
        if name and ngram is None:
            return DecodingLm.from_grammar(
                read_grammar(name, self.normalizer), lexicon, self.ngram.table, name
            )
        ngram = ngram or self.ngram
        words = spellable_words(ngram, lexicon, name) if name else set()
        if is_closed:
            return DecodingLm.from_ngram(ngram, words)
        oov_words = lexicon_words(ngram, lexicon) if self._adds_lexicon_words else {}
        return DecodingLm.from_ngram(ngram, words | self._training_words, oov_words)

    @property
    def _adds_lexicon_words(self) -> bool:
        """Whether the vocabulary also has words that only the lexicon knows, as an LF-MMI hybrid's does."""
        return self.is_lf_mmi_hybrid and self.model.lexicon.kind == "phones"

    @property
    def _training_words(self) -> set[str]:
        return set(filter(self.model.lexicon.pronounce, words_of(self.ngram)))

    @property
    def _default_graph(self) -> DecodingGraph:
        """The decoding graph of the n-gram of the training transcripts."""
        if self._cache.default_graph is None:
            language = DecodingLm.from_ngram(self.ngram, self._training_words)
            self._cache.default_graph = DecodingGraph.of(language, self.model)
        return self._cache.default_graph
