"""A causal language model from Hugging Face, such as GPT-2, as an LM over words."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lm.model import WORDS, LanguageModel
from lm.support.errors import InputError
from lm.support.hub import Snapshot
from lm.support.pretrained import check_complete, opening, read_model, read_tokenizer

_BATCH_TOKENS = 384  # their logits are what takes memory


class CausalModel(LanguageModel):
    """It spells words with tokens of its own, so it knows every word, and scores only finished texts."""

    units = WORDS

    def __init__(self, name: str | Path) -> None:
        from transformers import AutoModelForCausalLM

        self.snapshot = snapshot = Snapshot.of(name)
        config = snapshot.read("config.json")
        kinds = config.get("architectures") or ()
        if not any(kind.endswith(("ForCausalLM", "LMHeadModel")) for kind in kinds):
            raise InputError(
                f"{name}: is a {next(iter(kinds), config.get('model_type'))} model, not a causal language "
                "model such as distilbert/distilgpt2."
            )
        with opening(snapshot):
            self.tokenizer = read_tokenizer(snapshot)
            self.network, missing = read_model(AutoModelForCausalLM, snapshot)
        check_complete(snapshot, missing)
        self._end = self.tokenizer.eos_token_id
        self._start = self._end if self.tokenizer.bos_token_id is None else self.tokenizer.bos_token_id
        self._longest = getattr(self.network.config, "max_position_embeddings", 1024)

    def __contains__(self, unit: str) -> bool:
        return True

    def unit_scores(self, units: Sequence[str]) -> list[float]:
        words = [self._tokens(" " * bool(place) + word) for place, word in enumerate(units)]
        (scores,) = self._token_scores([[token for word in words for token in word]])
        return [float(scores[a:b].sum()) for a, b in pairwise(accumulate([*map(len, words), 1], initial=0))]

    def text_scores(self, texts: Sequence[str]) -> list[float]:
        sentences = [self._tokens(text) for text in texts]
        order = sorted(range(len(texts)), key=lambda number: -len(sentences[number]))
        scores: dict[int, float] = {}
        while left := order[len(scores) :]:
            batch = left[: max(1, _BATCH_TOKENS // (len(sentences[left[0]]) + 1))]
            found = self._token_scores([sentences[number] for number in batch])
            scores.update(zip(batch, (float(row.sum()) for row in found), strict=True))
        return [scores[number] for number in range(len(texts))]

    def _tokens(self, text: str) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=False, verbose=False)

    @torch.inference_mode()
    def _token_scores(self, sentences: Sequence[Sequence[int]]) -> list[Tensor]:
        """log P of each token and of the end. A sentence longer than the model's context is read in parts."""
        rows = [torch.tensor([self._start, *sentence, self._end]) for sentence in sentences]
        padded = pad_sequence(rows, batch_first=True).to(self.network.device)
        parts = zip(
            padded[:, :-1].split(self._longest, 1), padded[:, 1:].split(self._longest, 1), strict=True
        )
        scores = [
            self.network(read, use_cache=False).logits.log_softmax(-1).gather(2, wanted[..., None])[..., 0]
            for read, wanted in parts
        ]
        return [found[: len(row) - 1] for found, row in zip(torch.cat(scores, 1).cpu(), rows, strict=True)]
