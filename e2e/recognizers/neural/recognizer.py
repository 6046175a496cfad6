"""A trained network as a `Recognizer`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import ctc_loss

import lm
from e2e.data.audio import Clip
from e2e.data.batching import Shard, evaluation_batches
from e2e.data.text import Normalizer
from e2e.data.tokenizer import BLANK, EOS, Tokenizer
from e2e.frontend.padding import pad
from e2e.hypothesis import Hypothesis, Word
from e2e.models.network import Network
from e2e.recognizers.base import AlignmentMap, Recognizer
from e2e.recognizers.neural import plan
from e2e.recognizers.neural.decoding import Decoding
from e2e.recognizers.neural.encoding import Encoding, force
from e2e.recognizers.neural.timing import attended_words
from e2e.search.alignment import align_words, occupancy
from e2e.search.compatibility import check_language_model
from e2e.search.settings import SearchSettings
from e2e.transcription.activity import has_speech
from lm.errors import InputError
from lm.model import LanguageModel
from lm.neural.model import NeuralModel
from lm.ngram.model import NgramModel

_BATCH_SECONDS = 100


class NeuralRecognizer(Recognizer[Encoding]):
    kind = "neural"

    def __init__(self, network: Network, tokenizer: Tokenizer, normalizer: Normalizer) -> None:
        """`network` must be in evaluation mode by the time it is used."""
        super().__init__(network.frontend.config.sample_rate, normalizer)
        self.network, self.tokenizer = network, tokenizer
        self._language_models: dict[tuple[str, int], LanguageModel] = {}

    def resolve(self, settings: SearchSettings) -> SearchSettings:
        settings = plan.resolve(self.network, settings)
        self._decoding(settings)
        return settings

    def tunable(self, settings: SearchSettings) -> dict[str, tuple[float, float]]:
        settings = self.resolve(settings)
        return plan.tunable(self.network, settings, self._language_model(settings.lm))

    @torch.inference_mode()
    def encode(self, clips: Sequence[Clip]) -> list[Encoding]:
        device = _device(self.settings.device)
        with torch.inference_mode(False):
            self.network.to(device)
        lengths = np.array([len(clip.samples) for clip in clips])
        encodings: dict[int, Encoding] = {}
        for rows in filter(None, evaluation_batches(lengths, _BATCH_SECONDS * self.sample_rate, Shard())):
            samples, counts = pad([np.array(clips[number].samples, np.float32) for (number,) in rows])
            batch = self.unbatch(*self.network(samples.to(device), counts.to(device)))
            for (number,), encoding in zip(rows, batch, strict=True):
                encodings[number] = replace(
                    encoding, silent=not has_speech(clips[number].samples, self.sample_rate)
                )
        return [encodings[number] for number in range(len(clips))]

    def unbatch(self, memory: Tensor, frames: Tensor) -> list[Encoding]:
        """The encodings in the network's padded output."""
        log_probs = self.network.ctc_log_probs(memory).cpu().numpy() if self.network.ctc else None
        return [
            Encoding(
                None if log_probs is None else log_probs[row, :count],
                memory[row, :count] if self.network.decoder else None,
            )
            for row, count in enumerate(frames.tolist())
        ]

    @torch.inference_mode()
    def decode(self, encoded: Sequence[Encoding], settings: SearchSettings) -> list[Hypothesis]:
        lists = iter(
            self._decoding(plan.resolve(self.network, settings)).nbest([e for e in encoded if not e.silent])
        )
        results = []
        for encoding in encoded:
            best, *others = [Hypothesis("")] if encoding.silent else next(lists)
            if best.text and not best.words:
                best = replace(best, words=self._words(encoding, best.tokens))
            results.append(replace(best, nbest=(best, *others)) if settings.nbest > 1 else best)
        return results

    @torch.inference_mode()
    def decode_texts(self, encoded: Sequence[Encoding], settings: SearchSettings) -> list[str]:
        texts = iter(
            self._decoding(plan.resolve(self.network, settings)).texts([e for e in encoded if not e.silent])
        )
        return ["" if encoding.silent else next(texts) for encoding in encoded]

    @torch.inference_mode()
    def align(self, encoded: Encoding, text: str) -> Hypothesis:
        # A word that the tokenizer cannot spell at all still needs a place: any letter holds it.
        stand_in = next(
            piece for piece in self.tokenizer.pieces[EOS + 1 :] if len(piece) == 1 and piece != "▁"
        )
        spellable = [
            "".join(filter(self.tokenizer.pieces.__contains__, word)) or stand_in for word in text.split()
        ]
        tokens = self.tokenizer.encode(" ".join(spellable))
        if self.network.ctc:
            words, name = self._ctc_words(encoded, tokens), "ctc"
            log_probs, targets = torch.from_numpy(encoded.ctc), torch.tensor(tokens, dtype=torch.long)
            frames, count = torch.tensor([encoded.frames, len(tokens)])
            score = -ctc_loss(log_probs, targets, frames, count, reduction="sum").item()
        else:
            words, name, score = (
                self._words(encoded, tokens),
                "attention",
                float(self._forced(encoded, tokens)[0].sum()),
            )
        words = tuple(replace(word, text=written) for word, written in zip(words, text.split(), strict=True))
        return Hypothesis(text, score, {name: score}, words, tuple(tokens))

    @torch.inference_mode()
    def alignment_map(self, encoded: Encoding, hypothesis: Hypothesis) -> AlignmentMap:
        tokens = hypothesis.tokens or self.tokenizer.encode(hypothesis.text)
        labels = [self.tokenizer.pieces[token] for token in tokens]
        if self.network.decoder and ("attention" in hypothesis.parts or not self.network.ctc):
            weights = self._forced(encoded, tokens)[1][:-1]
            return AlignmentMap("attention", weights / weights.max(axis=1, keepdims=True), labels)
        return AlignmentMap("CTC", occupancy(encoded.ctc, tokens, BLANK), labels)

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        weights = {
            name: value.float() if value.is_floating_point() else value
            for name, value in self.network.state_dict().items()
        }
        arrays = {f"weights.{name}": value.cpu().numpy() for name, value in weights.items()}
        return self.network.blueprint(), arrays | {"tokenizer": np.frombuffer(self.tokenizer.proto, np.uint8)}

    @classmethod
    def from_state(
        cls, config: dict[str, Any], arrays: dict[str, np.ndarray], sample_rate: int, normalizer: Normalizer
    ) -> Self:
        tokenizer, network = Tokenizer(arrays["tokenizer"].tobytes()), Network.from_blueprint(config)
        weights = {
            name.removeprefix("weights."): torch.from_numpy(value)
            for name, value in arrays.items()
            if name != "tokenizer"
        }
        network.load_state_dict(weights)
        return cls(network.eval(), tokenizer, normalizer)

    def _words(self, encoding: Encoding, tokens: Sequence[int]) -> tuple[Word, ...]:
        if self.network.ctc:
            try:
                return self._ctc_words(encoding, tokens)
            except InputError:  # a decoder left to itself may write more than CTC can place
                pass
        pieces = [self.tokenizer.pieces[token] for token in tokens]
        return attended_words(pieces, *self._forced(encoding, tokens), self.network.frame_seconds)

    def _ctc_words(self, encoding: Encoding, tokens: Sequence[int]) -> tuple[Word, ...]:
        return align_words(encoding.ctc, tokens, self.tokenizer.pieces, BLANK, self.network.frame_seconds)

    def _forced(self, encoding: Encoding, tokens: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        assert self.network.decoder is not None
        log_probs, weights = force(self.network.decoder, encoding, [tokens])
        return log_probs[0].numpy(), weights[0].numpy()

    def _decoding(self, settings: SearchSettings) -> Decoding:
        first, second = self._language_model(settings.lm), self._language_model(settings.neural_lm)
        if second and (isinstance(first, NeuralModel) or not isinstance(second, NeuralModel)):
            raise InputError(
                "To use two language models, give the n-gram as --lm and the neural one as --neural-lm."
            )
        neural = next((model for model in (first, second) if isinstance(model, NeuralModel)), None)
        if settings.rescore and not (neural or (self.network.decoder and settings.search == "ctc")):
            raise InputError(
                "--rescore needs a neural LM, or --search ctc on a model with an attention decoder."
            )
        if neural:
            with torch.inference_mode(False):
                neural.network.to(_device(settings.device))
        return Decoding(
            self.network, self.tokenizer, settings, first if isinstance(first, NgramModel) else None, neural
        )

    def _language_model(self, path: str | None) -> LanguageModel | None:
        if path is None:
            return None
        key = path, Path(path).stat().st_mtime_ns if Path(path).exists() else 0
        if key not in self._language_models:
            model = lm.load(path, self.normalizer)
            try:
                check_language_model(model, self.tokenizer.pieces)
                if (
                    isinstance(model, NeuralModel)
                    and model.units.fingerprint != self.tokenizer.units.fingerprint
                ):
                    raise InputError(
                        "The LM is over another tokenizer's pieces. Train it with this model's tokenizer."
                    )
            except InputError as error:
                raise InputError(f"{path}: {error}") from error
            self._language_models[key] = model
        return self._language_models[key]


def _device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"--device {name}: cannot be used here ({str(error).splitlines()[0]})") from error
