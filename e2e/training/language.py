"""The Lightning module and data module for neural language models."""

import math
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from e2e.data.batching import BatchIndices
from e2e.data.sentences import read_sentences
from e2e.recognizers.loading import load_tokenizer
from e2e.recognizers.runs import locate
from e2e.training.data import BucketedDataModule
from e2e.training.micro_batches import BatchLosses, even_slices
from e2e.training.optimization import Optimization
from e2e.training.trainable import TrainingModule
from lm.neural.model import NeuralModel, sentence_hashes, sentence_losses
from lm.neural.networks import LmNetwork, NetworkConfig
from lm.support.errors import InputError

_HOLD_OUT_EVERY_NTH_SENTENCE = 20
_MAX_HELD_OUT_SENTENCES = 1000
_MAX_LOG_PERPLEXITY = 80  # so that the perplexity fits in a float32
_MAX_SENTENCE_TOKENS = 1024  # a longer line is cut into several sentences


class _Sentences(Dataset[list[list[int]]]):
    """Tokenized sentences, stored in one flat array at four bytes a token."""

    def __init__(self, tokens: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> None:
        self.tokens = tokens
        self.starts = starts
        self.lengths = lengths

    def __getitem__(self, plan: BatchIndices) -> list[list[int]]:
        return [self.sentence(number) for (number,) in plan]

    def sentence(self, number: int) -> list[int]:
        return self.tokens[self.starts[number] :][: self.lengths[number]].tolist()

    def subset(self, chosen: np.ndarray) -> "_Sentences":
        return _Sentences(self.tokens, self.starts[chosen], self.lengths[chosen])


class TextData(BucketedDataModule):
    def __init__(self, text: str, tokenizer: str, dev: str | None = None, batch_tokens: int = 2048) -> None:
        """Sentences in length-bucketed batches.

        Args:
            text: A text file with one sentence on each line, or a manifest.
            tokenizer: The speech model that the LM is for, whose normaliser and tokenizer the LM uses.
                For a pretrained model, a tokenizer is trained on the text.
            dev: Text to measure perplexity on. By default every twentieth sentence is held out, up to 1,000.
            batch_tokens: Tokens in one batch on one device, padding included.
        """
        super().__init__(batch_tokens)
        self.text = Path(text)
        self.dev = Path(dev) if dev else None
        self.speech_model = Path(locate(tokenizer)[0])
        self.tokenizer, self.normalizer = load_tokenizer(tokenizer, read_sentences(self.text, str))
        self.splits: dict[str, _Sentences] = {}

    def source_files(self) -> list[Path]:
        files = [self.text]
        if self.speech_model.is_file():  # a hub name has no file
            files.append(self.speech_model)
        if self.dev:
            files.append(self.dev)
        return files

    def setup(self, stage: str) -> None:
        train = self._read(self.text)
        if self.dev:
            self.splits = {"train": train, "dev": self._read(self.dev)}
            return
        if len(train.lengths) < 2:
            raise InputError(
                f"{self.text}: has one sentence, and one more is needed to measure perplexity on."
            )
        stride = max(_HOLD_OUT_EVERY_NTH_SENTENCE, len(train.lengths) // _MAX_HELD_OUT_SENTENCES)
        held_out = np.arange(len(train.lengths)) % stride == 0
        self.splits = {"train": train.subset(~held_out), "dev": train.subset(held_out)}

    def dataset_and_lengths(self, split: str) -> tuple[Dataset, np.ndarray]:
        return self.splits[split], self.splits[split].lengths + 1  # with the end-of-sentence token

    def _read(self, path: Path) -> _Sentences:
        lengths: list[int] = []

        def encode(sentence: str) -> list[int]:
            tokens = self.tokenizer.encode(sentence)
            lengths.extend(
                min(_MAX_SENTENCE_TOKENS, left) for left in range(len(tokens), 0, -_MAX_SENTENCE_TOKENS)
            )
            return tokens

        tokens = np.fromiter(
            chain.from_iterable(map(encode, read_sentences(path, self.normalizer))), np.int32
        )
        return _Sentences(tokens, np.cumsum(lengths) - lengths, np.array(lengths))


class TextModel(TrainingModule):
    model_filename = "lm.e2e"
    memory_advice = "a lower --model.network.width"
    batch_flag = "--data.batch_tokens"
    network: LmNetwork

    def __init__(self, network: NetworkConfig = NetworkConfig(), optimization: Optimization = Optimization()):
        """An LSTM or Transformer language model."""
        super().__init__(optimization)
        self.config = network

    @property
    def _data(self) -> TextData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimization.optimizer(self.network, [self.network.vocabulary])

    def setup(self, stage: str) -> None:
        self.network = self.config.build(len(self._data.tokenizer))

    def network_config(self) -> dict[str, Any]:
        return {"network": asdict(self.network.config), "vocabulary": self.network.vocabulary}

    def rebuild_network(self, blueprint: dict[str, Any]) -> None:
        self.network = NetworkConfig(**blueprint["network"]).build(blueprint["vocabulary"])

    def export(self, path: Path) -> None:
        train = self._data.splits["train"]
        training_hashes = sentence_hashes(map(train.sentence, range(len(train.lengths))))
        NeuralModel(self.network, self._data.tokenizer.units, training_hashes).save(path)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # lists of ints, which Lightning would walk one by one

    def training_step(self, sentences: list[list[int]]) -> Tensor:
        return self.step_loss(sentences)

    def batch_losses(self, sentences: list[list[int]]) -> BatchLosses:
        tokens = torch.tensor(_count_tokens(sentences), device=self.device)
        with self.kernels():
            return BatchLosses(
                sentence_losses(self.network, sentences).sum()[None], tokens, ["a batch of text"]
            )

    def split_batch(self, sentences: list[list[int]], parts: int) -> list[list[list[int]]]:
        return [sentences[rows] for rows in even_slices(len(sentences), parts)]

    def validation_step(self, sentences: list[list[int]]) -> None:
        for part in self.split_batch(sentences, self.micro_batches.count):
            self.add_to_totals(
                loss=sentence_losses(self.network, part).sum().item(), tokens=_count_tokens(part)
            )

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        loss, tokens = self.take_totals("loss", "tokens")
        self.log("dev_perplexity", math.exp(min(loss / max(tokens, 1), _MAX_LOG_PERPLEXITY)), prog_bar=True)


def _count_tokens(sentences: list[list[int]]) -> int:
    """Return the number of tokens to predict, counting each end of sentence."""
    return sum(len(sentence) + 1 for sentence in sentences)
