"""The part of a neural recogniser that is the same for every backend. It never imports torch."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from e2e.audio.reading import Clip
from e2e.data.batching import Shard, evaluation_batches
from e2e.decoding import defaults
from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.base import Decoding
from e2e.decoding.encoding import Encoding, HeadOutputs
from e2e.decoding.language_models import LanguageModelCache
from e2e.decoding.passes import DecodingPasses
from e2e.decoding.word_times import with_spelling
from e2e.hypothesis import Hypothesis, Word, split_words
from e2e.recognizers.base import Origin, Recognizer
from e2e.recognizers.batch_halving import BatchHalving
from e2e.recognizers.calibration import Calibration, word_features
from e2e.recognizers.streaming_network import StreamingNetwork
from e2e.runtime import Runtime
from e2e.search.internal_lm import InternalLm
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import Vocabulary
from lm.support.errors import InputError

DEFAULT_CHUNK_SECONDS = 0.64
_MIN_CLIP_SECONDS = 100 / 64  # a shorter clip counts as this long when a batch is filled


class NeuralRecognizer(Recognizer[Encoding]):
    """A recogniser made of an encoder and one or more heads. A backend subclasses it to run the network.

    Args:
        heads: The decoding of each head, from the simplest to the most accurate.
        frame_seconds: The frame shift of the encoder's output.
        origin: The pretrained model that this is or was adapted from, or None if it was trained here.
    """

    internal_lm: InternalLm | None = None
    """An estimate of the default head's internal LM, over that head's tokens."""
    calibration: Calibration | None = None
    """The map from the heads' own confidences to the probability that a word is right, if one was fitted."""
    streams: bool = False
    """Whether `run_encoder_chunk` works, so that words can be shown while they are said."""

    def __init__(
        self,
        heads: Iterable[Decoding],
        sample_rate: int,
        frame_seconds: float,
        normalizer: Normalizer,
        origin: Origin | None,
    ) -> None:
        super().__init__(sample_rate, normalizer)
        self.heads = {head.name: head for head in heads}
        self.frame_seconds = frame_seconds
        self.origin = origin
        self.may_stop_early = bool(self.heads) and all(head.may_stop_early for head in self.heads.values())
        self.language_models = LanguageModelCache(normalizer, is_pretrained=origin is not None)
        self._encoder_batches = BatchHalving()
        self._search_batches = BatchHalving()

    @abstractmethod
    def run_encoder(self, clips: Sequence[np.ndarray], chunk: int = 0) -> list[HeadOutputs]:
        """Run the network on each clip's samples. With a `chunk` of frames, it sees what a stream would."""

    @abstractmethod
    def run_encoder_chunk(
        self, samples: np.ndarray, cache: Sequence[Any]
    ) -> tuple[HeadOutputs, Sequence[Any]]:
        """Run the network on a stream's next samples. Returns the output, and the next streaming `cache`."""

    @property
    @abstractmethod
    def threads(self) -> int:
        """The number of threads that run the network, and by default the search."""

    @property
    def encoder_batch_seconds(self) -> float:
        """The most audio, with its padding, that the encoder takes at once."""
        return 100

    @property
    def tokenizer(self) -> Vocabulary:
        """The vocabulary of the head that the default search uses."""
        return defaults.searching_head(self.heads, "auto").vocabulary

    @property
    def language(self) -> str | None:
        """The model's language, if it is known to have exactly one, or has a default one."""
        if not self.origin:
            return None
        return self.origin.languages[0] if len(self.origin.languages) == 1 else self.origin.default_language

    @property
    def selectable_languages(self) -> Sequence[str]:
        return () if self.language else [code for head in self.heads.values() for code in head.languages]

    @property
    def padded_seconds(self) -> float | None:  # type: ignore[override]
        return self.longest_seconds if any(head.needs_full_window for head in self.heads.values()) else None

    def language_probabilities(self, encoded: Encoding) -> dict[str, float] | None:
        if self.language:
            return None
        return next(
            filter(None, (head.language_probabilities(encoded) for head in self.heads.values())), None
        )

    def resolve(self, settings: SearchSettings) -> SearchSettings:
        return self._passes(settings).settings

    def tunable(self, settings: SearchSettings) -> dict[str, tuple[float, float]]:
        settings = self.resolve(settings)
        ranges = defaults.tunable(self.heads, settings, self.language_models.open(settings.lm))
        if (settings.lm or settings.neural_lm) and self._can_subtract_internal_lm(settings):
            ranges["prior_weight"] = (0.0, 1.0)
        return ranges

    def has_slow_search(self, settings: SearchSettings) -> bool:
        passes = self._passes(settings)
        heads = (passes.head, *passes.rescoring_heads.values())
        return passes.lms.rescorer is not None or any(head.has_slow_search for head in heads)

    def encode(self, clips: Sequence[Clip]) -> list[Encoding]:
        chunk = self._chunk_frames(self.settings.chunk) if self.settings.chunk and self.streams else 0
        budget = self.encoder_batch_seconds * self.sample_rate
        lengths = np.array([max(len(clip.samples), _MIN_CLIP_SECONDS * self.sample_rate) for clip in clips])
        encodings: dict[int, Encoding] = {}
        for rows in filter(None, evaluation_batches(lengths, budget, Shard())):
            samples = [np.array(clips[number].samples, np.float32) for (number,) in rows]
            batch = self._encoder_batches.run(
                partial(self._encode_batch, chunk=chunk), samples, self._too_large
            )
            for (number,), encoding in zip(rows, batch, strict=True):
                encodings[number] = replace(encoding, silent=self.is_silent(clips[number]))
        return [encodings[number] for number in range(len(clips))]

    def _encode_batch(self, clips: Sequence[np.ndarray], chunk: int) -> list[Encoding]:
        seconds = [len(each) / self.sample_rate for each in clips]
        return self.make_encodings(self.run_encoder(clips, chunk), seconds)

    def _too_large(self) -> InputError:
        """Return the error for a clip that does not fit the device's memory even by itself."""
        return InputError("There is not enough memory to recognise even one clip. Use a smaller model.")

    def make_encodings(self, outputs: Sequence[HeadOutputs], seconds: Sequence[float]) -> list[Encoding]:
        """Prepare the network's `outputs` for the search, for clips that are so many `seconds` long."""
        heads = self._heads_on(self.settings.runtime)
        prepared = {name: head.prepare([clip[name] for clip in outputs]) for name, head in heads.items()}
        return [
            Encoding({name: clips[number] for name, clips in prepared.items()}, length)
            for number, length in enumerate(seconds)
        ]

    def streaming_model(self) -> StreamingNetwork | None:
        passes = self._passes(self.settings)
        if not (self.streams and (search := passes.streaming_search())):
            return None
        chunk = self._chunk_frames(self.settings.chunk or DEFAULT_CHUNK_SECONDS)
        return StreamingNetwork(self, passes, search, chunk)

    def decode(self, encoded: Sequence[Encoding], settings: SearchSettings) -> list[Hypothesis]:
        passes = self._passes(settings)
        lists = self._search(encoded, passes)
        return [self.best_of(*pair, passes) for pair in zip(encoded, lists, strict=True)]

    def best_of(self, encoding: Encoding, nbest: Sequence[Hypothesis], passes: DecodingPasses) -> Hypothesis:
        """Return the top of an n-best list, with its language, its word times and the rest of the list."""
        best = replace(nbest[0], language=nbest[0].language or passes.settings.language)
        if len(best.words) < len(split_words(best.text)):  # a search gives no words, or those between spaces
            best = replace(best, words=self._timed_words(encoding, best, passes))
        if self.calibration and best.words:
            features = self.confidence_features(encoding, best, passes.settings)
            best = replace(best, words=self.calibration.apply(best.words, features))
        best, *others = map(passes.hotwords.as_typed, [best, *nbest[1:]])
        return replace(best, nbest=(best, *others)) if passes.settings.nbest > 1 else best

    def confidence_features(
        self, encoding: Encoding, best: Hypothesis, settings: SearchSettings
    ) -> np.ndarray:
        """Return what `calibration` reads of uncalibrated words. Of two heads, both score the words."""
        *simpler_heads, last = self._prompted_heads(settings).values()
        if simpler_heads:
            with suppress(InputError):
                aligned = last.align(encoding, last.tokenize(best.text), best.language)
                return word_features(best.words, aligned)
        return word_features(best.words)

    def decode_lists(self, encoded: Sequence[Encoding], settings: SearchSettings) -> list[list[Hypothesis]]:
        passes = self._passes(settings)
        return [list(map(passes.hotwords.as_typed, nbest)) for nbest in self._search(encoded, passes)]

    def _search(self, encoded: Sequence[Encoding], passes: DecodingPasses) -> list[list[Hypothesis]]:
        spoken = [each for each in encoded if not each.silent]
        lists = iter(self._search_batches.run(passes.nbest, spoken, self._too_large))
        return [[Hypothesis("")] if encoding.silent else next(lists) for encoding in encoded]

    def decode_texts(self, encoded: Sequence[Encoding], settings: SearchSettings) -> list[str]:
        spoken = [each for each in encoded if not each.silent]
        passes = self._passes(settings)
        texts = map(
            passes.hotwords.text_as_typed, self._search_batches.run(passes.texts, spoken, self._too_large)
        )
        return ["" if encoding.silent else next(texts) for encoding in encoded]

    def align(self, encoded: Encoding, text: str) -> Hypothesis:
        head = defaults.searching_head(self._prompted_heads(self.settings), "greedy")
        language = self._with_language(self.settings).language
        tokens = head.tokenize(text)
        words = _with_spelling_of(head.align(encoded, tokens, language), text.split())
        (score,) = head.log_probs(encoded, [tokens], language)
        return Hypothesis(text, score, {head.name: score}, words, tuple(tokens))

    def score_parts(self, encoded: Encoding, text: str, settings: SearchSettings) -> dict[str, float]:
        return self._passes(settings).score_parts(encoded, text)

    def alignment_map(self, encoded: Encoding, hypothesis: Hypothesis) -> AlignmentMap:
        heads = list(self._prompted_heads(self.settings).values())
        head = next((each for each in reversed(heads) if each.name in hypothesis.parts), heads[0])
        share_tokens = len({each.vocabulary for each in heads}) == 1
        tokens = hypothesis.tokens if hypothesis.tokens and share_tokens else head.tokenize(hypothesis.text)
        return head.alignment_map(encoded, tokens, hypothesis.language)

    def _chunk_frames(self, seconds: float) -> int:
        return max(1, int(seconds / self.frame_seconds + 1e-6))

    def _can_subtract_internal_lm(self, settings: SearchSettings) -> bool:
        head = defaults.searching_head(self.heads, settings.search)
        return self.internal_lm is not None and head.has_internal_lm

    def _timed_words(self, encoding: Encoding, best: Hypothesis, passes: DecodingPasses) -> tuple[Word, ...]:
        """Align the words with the simplest head that can: a decoder may write more than CTC has frames."""
        searched = passes.head
        for head in passes.heads.values():
            if head is searched or passes.settings.task == "translate":  # no other head knows English
                break
            try:
                tokens = best.tokens if head.vocabulary is searched.vocabulary else head.tokenize(best.text)
                return _with_spelling_of(head.align(encoding, tokens, best.language), split_words(best.text))
            except InputError:
                continue
        return searched.align(encoding, best.tokens, best.language)

    def _with_language(self, settings: SearchSettings) -> SearchSettings:
        """Fill in the model's only language, and refuse a language that the model is known to lack."""
        known = self.origin.languages if self.origin else ()
        if known and settings.language not in (None, *known):
            raise InputError(f"--language {settings.language}: this model has only {', '.join(known)}.")
        return settings.with_defaults(language=self.language)

    def _passes(self, settings: SearchSettings) -> DecodingPasses:
        """Resolve the settings, open their LMs, and check that this model can use them."""
        lm = self.language_models.open(None if settings.search == "greedy" else settings.lm)
        settings = defaults.resolve(self.heads, self._with_language(settings), lm)
        vocabulary = defaults.searching_head(self.heads, settings.search).vocabulary
        lms = self.language_models.choose(settings, vocabulary)
        if settings.prior_weight and not self._can_subtract_internal_lm(settings):
            raise InputError(
                "--prior-weight is for the search of a transducer or an attention decoder that was trained "
                "here. It subtracts the estimate of the internal LM that training stores in the model."
            )
        threads = settings.runtime.threads or self.threads
        heads = self._prompted_heads(settings)
        passes = DecodingPasses(heads, settings, lms, self.normalizer, self.internal_lm, threads)
        neural = lms.neural or (lms.rescorer and lms.rescorer.model)
        if settings.rescore and not (neural or passes.rescoring_heads):
            raise InputError(
                "--rescore needs a neural LM, or --search ctc on a model with an attention decoder."
            )
        if neural and hasattr(neural, "network"):
            self._move_to_device(neural.network, settings.runtime)
        return passes

    def _prompted_heads(self, settings: SearchSettings) -> Mapping[str, Decoding]:
        """Return the heads on the settings' device, with the settings' task and prompt."""
        return {name: head.prompted(settings) for name, head in self._heads_on(settings.runtime).items()}

    def _heads_on(self, runtime: Runtime) -> Mapping[str, Decoding]:
        """Return `heads` with their layers on the runtime's device and in its precision."""
        return self.heads

    def _move_to_device(self, network: Any, runtime: Runtime) -> None:
        """Move a torch module, such as a neural LM, to the runtime's device, if this backend uses one."""


def _with_spelling_of(words: Sequence[Word], texts: Sequence[str]) -> tuple[Word, ...]:
    """Give aligned words the spelling that they have in `texts`, which tokenizing may have changed."""
    if len(words) != len(texts):  # a script without spaces
        return with_spelling(words, texts)
    return tuple(replace(word, text=written) for word, written in zip(words, texts, strict=True))
