"""A causal language model from Hugging Face, such as GPT-2, as an LM over words."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lm.model import WORDS, LanguageModel
from lm.neural.devices import move_network
from lm.support.errors import InputError
from lm.support.hub import Snapshot
from lm.support.pretrained import check_complete, opening, read_model, read_tokenizer

_BATCH_TOKENS = 384  # few, because each token's logits over the whole vocabulary take much memory
_DEFAULT_CONTEXT_TOKENS = 1024


class CausalModel(LanguageModel):
    """A Hugging Face causal LM, for rescoring.

    It splits words into tokens of its own, so no word is out of its vocabulary. It scores only finished
    texts, and cannot be used for shallow fusion.
    """

    units = WORDS

    def __init__(self, name: str | Path) -> None:
        from transformers import AutoModelForCausalLM

        self.snapshot = snapshot = Snapshot.of(name)
        config = snapshot.read("config.json")
        architectures = config.get("architectures") or ()
        if not any(kind.endswith(("ForCausalLM", "LMHeadModel")) for kind in architectures):
            architecture = next(iter(architectures), config.get("model_type"))
            raise InputError(
                f"{name}: is a {architecture} model, not a causal language model such as "
                "distilbert/distilgpt2."
            )
        with opening(snapshot):
            self.tokenizer = read_tokenizer(snapshot)
            self.network, missing = read_model(AutoModelForCausalLM, snapshot)
        check_complete(snapshot, missing)
        self._eos = self.tokenizer.eos_token_id
        self._bos = self._eos if self.tokenizer.bos_token_id is None else self.tokenizer.bos_token_id
        self._context_tokens = getattr(
            self.network.config, "max_position_embeddings", _DEFAULT_CONTEXT_TOKENS
        )

    def move_to(self, device: str | torch.device) -> None:
        move_network(self.network, device)

    def __contains__(self, unit: str) -> bool:
        return True

    def unit_scores(self, units: Sequence[str]) -> list[float]:
        words = [self._tokens(f" {word}" if index else word) for index, word in enumerate(units)]
        (scores,) = self._token_scores([[token for word in words for token in word]])
        bounds = accumulate([*map(len, words), 1], initial=0)  # the last token is the end of the sentence
        return [float(scores[start:end].sum()) for start, end in pairwise(bounds)]

    def text_scores(self, texts: Sequence[str]) -> list[float]:
        sentences = [self._tokens(text) for text in texts]
        order = sorted(range(len(texts)), key=lambda number: -len(sentences[number]))
        scores: dict[int, float] = {}
        while remaining := order[len(scores) :]:
            batch = remaining[: max(1, _BATCH_TOKENS // (len(sentences[remaining[0]]) + 1))]
            token_scores = self._token_scores([sentences[number] for number in batch])
            scores.update(zip(batch, (float(row.sum()) for row in token_scores), strict=True))
        return [scores[number] for number in range(len(texts))]

    def _tokens(self, text: str) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=False, verbose=False)

    @torch.inference_mode()
    def _token_scores(self, sentences: Sequence[Sequence[int]]) -> list[Tensor]:
        """Return log P of each token and of the end. Long sentences are scored in independent windows."""
        rows = [torch.tensor([self._bos, *sentence, self._eos]) for sentence in sentences]
        padded = pad_sequence(rows, batch_first=True).to(self.network.device)
        windows = zip(
            padded[:, :-1].split(self._context_tokens, 1),
            padded[:, 1:].split(self._context_tokens, 1),
            strict=True,
        )
        scores = [
            self.network(inputs, use_cache=False).logits.log_softmax(-1).gather(2, targets[..., None])[..., 0]
            for inputs, targets in windows
        ]
        return [
            token_scores[: len(row) - 1]
            for token_scores, row in zip(torch.cat(scores, 1).cpu(), rows, strict=True)
        ]
