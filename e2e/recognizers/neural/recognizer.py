"""A network, trained here or pretrained, as a `Recognizer`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from e2e.data.audio import Clip
from e2e.data.batching import Shard, evaluation_batches
from e2e.data.text import Normalizer
from e2e.data.tokenizer import Tokenizer
from e2e.data.vocabulary import Vocabulary
from e2e.frontend.padding import pad
from e2e.frontend.past import Past
from e2e.hypothesis import Hypothesis, Word
from e2e.models.network import FRAME_HEAD, Network
from e2e.recognizers.base import AlignmentMap, Origin, Recognizer
from e2e.recognizers.neural import plan
from e2e.recognizers.neural.decoding import Decoding
from e2e.recognizers.neural.encoding import Encoding
from e2e.recognizers.neural.heads import bind
from e2e.recognizers.neural.heads.base import Head
from e2e.recognizers.neural.language_models import LanguageModels
from e2e.recognizers.neural.live import LiveNetwork
from e2e.search.prior import Prior
from e2e.search.settings import SearchSettings
from e2e.transcription.activity import has_speech
from e2e.transcription.listeners import ChunkListener, Listener
from lm.support.errors import InputError

_BATCH_SECONDS, _BATCH_CLIPS = 100, 64
DEFAULT_CHUNK = 0.64


class NeuralRecognizer(Recognizer[Encoding]):
    kind, version = "neural", 2
    prior: Prior | None = None
    """Over the tokens of the default search."""

    def __init__(
        self,
        network: Network,
        vocabularies: Vocabulary | Mapping[str, Vocabulary],
        normalizer: Normalizer,
        origin: Origin | None = None,
    ) -> None:
        """`vocabularies` is one for all heads, or one for each by its name in the network. That must be in
        evaluation mode by the time it is used."""
        super().__init__(network.frontend.sample_rate, normalizer)
        if isinstance(vocabularies, Vocabulary):
            vocabularies = dict.fromkeys(network.without(FRAME_HEAD).heads, vocabularies)
        self.network, self.origin = network, origin
        self.vocabularies = {name: vocabularies[name] for name in network.heads if name in vocabularies}
        self.heads = bind(network, self.vocabularies)
        self.may_stop_early = origin is not None and "ctc" not in self.heads
        self.longest_seconds = network.frontend.longest_seconds
        self.language_models = LanguageModels(normalizer, is_pretrained=origin is not None)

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
        return ranges | ({"prior_weight": (0.0, 0.8)} if settings.lm and self._has_prior(settings) else {})

    def has_slow_search(self, settings: SearchSettings) -> bool:
        decoding = self._decoding(settings)
        heads = (decoding.head, *decoding.rescoring_heads.values())
        return decoding.lms.rescorer is not None or any(head.slow_search for head in heads)

    @torch.inference_mode()
    def encode(self, clips: Sequence[Clip]) -> list[Encoding]:
        device = self._placed()
        chunk = self._chunk_frames(self.settings.chunk) if self.settings.chunk and self.streams else 0
        budget = _BATCH_SECONDS * self.sample_rate
        lengths = np.array([max(len(clip.samples), budget / _BATCH_CLIPS) for clip in clips])
        encodings: dict[int, Encoding] = {}
        for rows in filter(None, evaluation_batches(lengths, budget, Shard())):
            samples, counts = pad([np.array(clips[number].samples, np.float32) for (number,) in rows])
            memory, frames = self.network(samples.to(device), counts.to(device), chunk)
            batch = self.unbatch(memory, frames, counts / self.sample_rate)
            for (number,), encoding in zip(rows, batch, strict=True):
                encodings[number] = replace(
                    encoding, silent=not has_speech(clips[number].samples, self.sample_rate)
                )
        return [encodings[number] for number in range(len(clips))]

    @property
    def streams(self) -> bool:
        return self.network.encoder.streams

    def listener(self) -> Listener:
        decoding = self._decoding(self.settings)
        if not (self.streams and (search := decoding.live_search())):
            return super().listener()
        frames = self._chunk_frames(self.settings.chunk or DEFAULT_CHUNK)
        step = frames * round(self.network.frame_seconds * self.sample_rate)
        return ChunkListener(LiveNetwork(self, decoding, search, frames), self.sample_rate, step)

    @torch.inference_mode()
    def step(self, samples: np.ndarray, kept: Sequence[Any]) -> tuple[Tensor, Sequence[Any]]:
        """The encoder's [frames, size] for a stream's next samples, and what it has `kept` after them."""
        past = Past(kept)
        return self.network.step(torch.from_numpy(samples)[None].to(self._placed()), past)[0], past.kept

    def unbatch(self, memory: Tensor, frames: Tensor, seconds: Tensor) -> list[Encoding]:
        """The encodings in the network's padded output."""
        outputs = {role: head.outputs(memory, frames) for role, head in self.heads.items()}
        return [
            Encoding({role: column[row] for role, column in outputs.items()}, length)
            for row, length in enumerate(seconds.tolist())
        ]

    @torch.inference_mode()
    def decode(self, encoded: Sequence[Encoding], settings: SearchSettings) -> list[Hypothesis]:
        decoding, lists = self._decoding(settings), self.decode_lists(encoded, settings)
        return [self.completed(*pair, decoding) for pair in zip(encoded, lists, strict=True)]

    def completed(self, encoding: Encoding, found: Sequence[Hypothesis], decoding: Decoding) -> Hypothesis:
        """The best of an n-best list, with its language, its words and its rivals."""
        best = replace(found[0], language=found[0].language or decoding.settings.language)
        if best.text and not best.words:
            best = replace(best, words=self._words(encoding, best, decoding.head))
        return replace(best, nbest=(best, *found[1:])) if decoding.settings.nbest > 1 else best

    @torch.inference_mode()
    def decode_lists(self, encoded: Sequence[Encoding], settings: SearchSettings) -> list[list[Hypothesis]]:
        lists = iter(self._decoding(settings).nbest([each for each in encoded if not each.silent]))
        return [[Hypothesis("")] if encoding.silent else next(lists) for encoding in encoded]

    @torch.inference_mode()
    def decode_texts(self, encoded: Sequence[Encoding], settings: SearchSettings) -> list[str]:
        texts = iter(self._decoding(settings).texts([each for each in encoded if not each.silent]))
        return ["" if encoding.silent else next(texts) for encoding in encoded]

    @torch.inference_mode()
    def align(self, encoded: Encoding, text: str) -> Hypothesis:
        head, language = next(iter(self.heads.values())), self._with_language(self.settings).language
        tokens = head.spell(text)
        words = _as_written(head.words(encoded, tokens, language), text)
        (score,) = head.log_probs(encoded, [tokens], language)
        return Hypothesis(text, score, {head.role: score}, words, tuple(tokens))

    @torch.inference_mode()
    def alignment_map(self, encoded: Encoding, hypothesis: Hypothesis) -> AlignmentMap:
        heads = list(self.heads.values())
        head = next((each for each in reversed(heads) if each.role in hypothesis.parts), heads[0])
        is_shared = len({each.vocabulary for each in heads}) == 1
        tokens = hypothesis.tokens if hypothesis.tokens and is_shared else head.spell(hypothesis.text)
        return head.picture(encoded, tokens, hypothesis.language)

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {
            f"weights.{name}": (value.float() if value.is_floating_point() else value).cpu().numpy()
            for name, value in self.network.state_dict().items()
        }
        arrays |= {each.kind: np.frombuffer(each.proto, np.uint8) for each in self.vocabularies.values()}
        kinds = {name: vocabulary.kind for name, vocabulary in self.vocabularies.items()}
        arrays |= {"prior": self.prior.counts} if self.prior else {}
        origin = self.origin and asdict(self.origin)
        return self.network.blueprint() | {"vocabularies": kinds, "origin": origin}, arrays

    @classmethod
    def from_state(
        cls, config: dict[str, Any], arrays: dict[str, np.ndarray], sample_rate: int, normalizer: Normalizer
    ) -> Self:
        network = Network.from_blueprint(config)
        weights = {
            name.removeprefix("weights."): torch.from_numpy(value)
            for name, value in arrays.items()
            if name.startswith("weights.")
        }
        network.load_state_dict(weights, assign=True)
        kinds = config.get("vocabularies") or dict.fromkeys(network.without(FRAME_HEAD).heads, Tokenizer.kind)
        vocabularies = {kind: Vocabulary.restore(kind, arrays[kind].tobytes()) for kind in {*kinds.values()}}
        origin = Origin(**config["origin"]) if config.get("origin") else None
        by_head = {name: vocabularies[kind] for name, kind in kinds.items()}
        recognizer = cls(network.eval(), by_head, normalizer, origin)
        if "prior" in arrays:
            recognizer.prior = Prior(arrays["prior"], len(recognizer.tokenizer))
        return recognizer

    def _placed(self) -> torch.device:
        device = _device(self.settings.device)
        if device != next(self.network.parameters()).device:
            with torch.inference_mode(False):
                self.network.to(device)
        return device

    def _chunk_frames(self, seconds: float) -> int:
        return max(1, int(seconds / self.network.frame_seconds + 1e-6))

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
        decoding = Decoding(self.heads, settings, lms, self.normalizer, self.prior)
        neural = lms.neural or (lms.rescorer and lms.rescorer.model)
        if settings.rescore and not (neural or decoding.rescoring_heads):
            raise InputError(
                "--rescore needs a neural LM, or --search ctc on a model with an attention decoder."
            )
        if neural:
            with torch.inference_mode(False):
                neural.network.to(_device(settings.device))
        return decoding


def _as_written(words: Sequence[Word], text: str) -> tuple[Word, ...]:
    return tuple(replace(word, text=written) for word, written in zip(words, text.split(), strict=True))


def _device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"--device {name}: cannot be used here ({str(error).splitlines()[0]})") from error
