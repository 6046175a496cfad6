"""All of a neural recogniser that does not depend on what runs its network. It never imports torch."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from e2e.audio.reading import Clip
from e2e.data.batching import Shard, evaluation_batches
from e2e.decoding import plan
from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.base import Head
from e2e.decoding.encoding import Encoding
from e2e.decoding.language_models import LanguageModels
from e2e.decoding.passes import Decoding
from e2e.hypothesis import Hypothesis, Word
from e2e.recognizers.base import Origin, Recognizer
from e2e.recognizers.streaming_network import StreamingNetwork
from e2e.search.internal_lm import InternalLm
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import Vocabulary
from e2e.vad.energy import has_speech
from lm.support.errors import InputError

_BATCH_SECONDS, _BATCH_CLIPS = 100, 64
DEFAULT_CHUNK_SECONDS = 0.64

Rows = Mapping[str, np.ndarray]
"""What each head's layers make of a clip, [rows, size], by the head's role."""


class NeuralRecognizer(Recognizer[Encoding]):
    """Its `heads`, by role, read an encoder whose frames are `frame_seconds` apart."""

    prior: InternalLm | None = None
    """Over the tokens of the default search."""
    streams: bool = False
    """Whether it has `step`."""

    def __init__(
        self,
        heads: dict[str, Head],
        sample_rate: int,
        frame_seconds: float,
        normalizer: Normalizer,
        origin: Origin | None,
    ) -> None:
        super().__init__(sample_rate, normalizer)
        self.heads, self.frame_seconds, self.origin = heads, frame_seconds, origin
        self.may_stop_early = origin is not None and "ctc" not in heads
        self.language_models = LanguageModels(normalizer, is_pretrained=origin is not None)

    @abstractmethod
    def hear(self, clips: Sequence[np.ndarray], chunk: int = 0) -> list[Rows]:
        """Run the network on each clip's samples. With a `chunk` of frames, as a stream would."""

    @abstractmethod
    def step(self, samples: np.ndarray, kept: Sequence[Any]) -> tuple[Rows, Sequence[Any]]:
        """The same for a stream's next samples, and what the network has `kept` after them."""

    @property
    @abstractmethod
    def threads(self) -> int:
        """That run the network, and by default the search."""

    @property
    def tokenizer(self) -> Vocabulary:
        """The vocabulary that the default search writes in."""
        return plan.searching_head(self.heads, "auto").vocabulary

    @property
    def language(self) -> str | None:
        """The only one that it has, where that is known."""
        known = self.origin.languages if self.origin else ()
        return known[0] if len(known) == 1 else None

    def resolve(self, settings: SearchSettings) -> SearchSettings:
        return self._decoding(settings).settings

    def tunable(self, settings: SearchSettings) -> dict[str, tuple[float, float]]:
        settings = self.resolve(settings)
        ranges = plan.tunable(self.heads, settings, self.language_models.open(settings.lm))
        has_lm = settings.lm or settings.neural_lm
        return ranges | ({"prior_weight": (0.0, 1.0)} if has_lm and self._has_prior(settings) else {})

    def has_slow_search(self, settings: SearchSettings) -> bool:
        decoding = self._decoding(settings)
        heads = (decoding.head, *decoding.rescoring_heads.values())
        return decoding.lms.rescorer is not None or any(head.slow_search for head in heads)

    def encode(self, clips: Sequence[Clip]) -> list[Encoding]:
        chunk = self._chunk_frames(self.settings.chunk) if self.settings.chunk and self.streams else 0
        budget = _BATCH_SECONDS * self.sample_rate
        lengths = np.array([max(len(clip.samples), budget / _BATCH_CLIPS) for clip in clips])
        encodings: dict[int, Encoding] = {}
        for rows in filter(None, evaluation_batches(lengths, budget, Shard())):
            samples = [np.array(clips[number].samples, np.float32) for (number,) in rows]
            batch = self.encodings(
                self.hear(samples, chunk), [len(each) / self.sample_rate for each in samples]
            )
            for (number,), encoding in zip(rows, batch, strict=True):
                encodings[number] = replace(
                    encoding, silent=not has_speech(clips[number].samples, self.sample_rate)
                )
        return [encodings[number] for number in range(len(clips))]

    def encodings(self, heard: Sequence[Rows], seconds: Sequence[float]) -> list[Encoding]:
        outputs = {role: head.outputs([rows[role] for rows in heard]) for role, head in self.heads.items()}
        return [
            Encoding({role: column[row] for role, column in outputs.items()}, length)
            for row, length in enumerate(seconds)
        ]

    def streaming_model(self) -> StreamingNetwork | None:
        decoding = self._decoding(self.settings)
        if not (self.streams and (search := decoding.live_search())):
            return None
        frames = self._chunk_frames(self.settings.chunk or DEFAULT_CHUNK_SECONDS)
        return StreamingNetwork(self, decoding, search, frames)

    def decode(self, encoded: Sequence[Encoding], settings: SearchSettings) -> list[Hypothesis]:
        decoding, lists = self._decoding(settings), self.decode_lists(encoded, settings)
        return [self.completed(*pair, decoding) for pair in zip(encoded, lists, strict=True)]

    def completed(self, encoding: Encoding, found: Sequence[Hypothesis], decoding: Decoding) -> Hypothesis:
        """The best of an n-best list, with its language, its words and its rivals."""
        best = replace(found[0], language=found[0].language or decoding.settings.language)
        if best.text and not best.words:
            best = replace(best, words=self._words(encoding, best, decoding.head))
        return replace(best, nbest=(best, *found[1:])) if decoding.settings.nbest > 1 else best

    def decode_lists(self, encoded: Sequence[Encoding], settings: SearchSettings) -> list[list[Hypothesis]]:
        lists = iter(self._decoding(settings).nbest([each for each in encoded if not each.silent]))
        return [[Hypothesis("")] if encoding.silent else next(lists) for encoding in encoded]

    def decode_texts(self, encoded: Sequence[Encoding], settings: SearchSettings) -> list[str]:
        texts = iter(self._decoding(settings).texts([each for each in encoded if not each.silent]))
        return ["" if encoding.silent else next(texts) for encoding in encoded]

    def align(self, encoded: Encoding, text: str) -> Hypothesis:
        head, language = next(iter(self.heads.values())), self._with_language(self.settings).language
        tokens = head.spell(text)
        words = _as_written(head.words(encoded, tokens, language), text)
        (score,) = head.log_probs(encoded, [tokens], language)
        return Hypothesis(text, score, {head.role: score}, words, tuple(tokens))

    def alignment_map(self, encoded: Encoding, hypothesis: Hypothesis) -> AlignmentMap:
        heads = list(self.heads.values())
        head = next((each for each in reversed(heads) if each.role in hypothesis.parts), heads[0])
        is_shared = len({each.vocabulary for each in heads}) == 1
        tokens = hypothesis.tokens if hypothesis.tokens and is_shared else head.spell(hypothesis.text)
        return head.picture(encoded, tokens, hypothesis.language)

    def _chunk_frames(self, seconds: float) -> int:
        return max(1, int(seconds / self.frame_seconds + 1e-6))

    def _has_prior(self, settings: SearchSettings) -> bool:
        return self.prior is not None and plan.searching_head(self.heads, settings.search).subtracts_prior

    def _words(self, encoding: Encoding, best: Hypothesis, writer: Head) -> tuple[Word, ...]:
        """From the simplest head that can place them: a decoder may write more than CTC has frames for."""
        for head in self.heads.values():
            if head is writer:
                break
            try:
                tokens = best.tokens if head.vocabulary is writer.vocabulary else head.spell(best.text)
                return _as_written(head.words(encoding, tokens, best.language), best.text)
            except InputError:
                continue
        return writer.words(encoding, best.tokens, best.language)

    def _with_language(self, settings: SearchSettings) -> SearchSettings:
        """A model that is known to have one language has no other."""
        known = self.origin.languages if self.origin else ()
        if known and settings.language not in (None, *known):
            raise InputError(f"--language {settings.language}: this model has only {', '.join(known)}.")
        return settings.with_defaults(language=self.language)

    def _decoding(self, settings: SearchSettings) -> Decoding:
        lm = self.language_models.open(None if settings.search == "greedy" else settings.lm)
        settings = plan.resolve(self.heads, self._with_language(settings), lm)
        lms = self.language_models.choose(
            settings, plan.searching_head(self.heads, settings.search).vocabulary
        )
        if settings.prior_weight and not self._has_prior(settings):
            raise InputError(
                "--prior-weight is for the search of a transducer or an attention decoder that was trained "
                "here, with the bigram that training stores in it."
            )
        decoding = Decoding(
            self.heads, settings, lms, self.normalizer, self.prior, settings.threads or self.threads
        )
        neural = lms.neural or (lms.rescorer and lms.rescorer.model)
        if settings.rescore and not (neural or decoding.rescoring_heads):
            raise InputError(
                "--rescore needs a neural LM, or --search ctc on a model with an attention decoder."
            )
        if neural and hasattr(neural, "network"):
            self._place(neural.network, settings.device)
        return decoding

    def _place(self, network: Any, device: str) -> None:
        """Move a neural LM to where the recogniser's own network runs."""


def _as_written(words: Sequence[Word], text: str) -> tuple[Word, ...]:
    return tuple(replace(word, text=written) for word, written in zip(words, text.split(), strict=True))
