"""The Lightning module for speech models."""

import logging
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from statistics import fmean
from typing import Any

import jiwer
import torch
from torch import Tensor, nn

from e2e.data.manifest import Utterance
from e2e.data.text import Normalizer
from e2e.data.tokenizer import Tokenizer, TokenizerConfig
from e2e.frontend.augment import Augmentation
from e2e.frontend.logmel import FrontendConfig, LogMel
from e2e.frontend.padding import pad
from e2e.models import Conformer, Decoder, Encoder
from e2e.models.network import Network
from e2e.models.objective import Objective, fits_ctc
from e2e.recognizers.neural.recognizer import NeuralRecognizer
from e2e.search.settings import SearchSettings
from e2e.training.finetuning import freeze, open_pretrained, with_new_tokenizer
from e2e.training.optimization import Optimization
from e2e.training.speech_data import SpeechBatch
from e2e.training.trainable import Trainable
from lm.errors import some

log = logging.getLogger(__name__)


class SpeechModel(Trainable):
    product = "model.e2e"
    network: Network

    def __init__(
        self,
        encoder: Callable[[int], Encoder] = Conformer,
        decoder: Callable[[int, int], Decoder] | None = None,
        normalizer: Normalizer = Normalizer(),
        tokenizer: TokenizerConfig = TokenizerConfig(),
        frontend: FrontendConfig = FrontendConfig(),
        augmentation: Augmentation = Augmentation(),
        objective: Objective = Objective(),
        optimization: Optimization = Optimization(),
        init_from: str | None = None,
        new_tokenizer: bool = False,
        freeze: list[str] | None = None,
    ) -> None:
        """A CTC, attention or joint model.

        Args:
            encoder: Conformer, Listener, or the class path of your own subclass of e2e.models.Encoder.
            decoder: Speller, TransformerDecoder, your own e2e.models.Decoder, or null for CTC alone.
            init_from: A model.e2e to fine-tune. Its network and normaliser replace those given here.
            new_tokenizer: When fine-tuning, learn a tokenizer from the new transcripts.
            freeze: Layers that stay as they are, such as [encoder.stem, encoder.blocks.0].
        """
        super().__init__(optimization)
        self.make_encoder, self.make_decoder = encoder, decoder
        self.normalizer, self.tokenizer_config, self.frontend_config = normalizer, tokenizer, frontend
        self.augmentation, self.objective = augmentation, objective
        self.init_from, self.new_tokenizer, self.frozen = init_from, new_tokenizer, freeze or []
        self.too_short: set[str] = set()
        self._reported = 0

    @property
    def sample_rate(self) -> int:
        return self.network.frontend.config.sample_rate

    @property
    def recognizer(self) -> NeuralRecognizer:
        network = self.network.for_recognition(self.objective.keep_ctc)
        return NeuralRecognizer(network, self.tokenizer, self.normalizer)

    def setup(self, stage: str) -> None:
        if hasattr(self, "network"):
            return
        if self.init_from:
            start = open_pretrained(self.init_from)
            self.normalizer = start.normalizer
            if self.new_tokenizer:
                tokenizer = self._train_tokenizer()
                self._adopt(with_new_tokenizer(start, tokenizer), tokenizer)
            else:
                self._adopt(start.network, start.tokenizer)
                if stage == "fit":
                    self._report_unknown_characters()
        elif stage == "fit":
            tokenizer = self._train_tokenizer()
            encoder = self.make_encoder(self.frontend_config.mels)
            decoder = self.make_decoder(encoder.output_size, len(tokenizer)) if self.make_decoder else None
            ctc = decoder is None or self.objective.ctc_weight > 0
            self._adopt(
                Network(LogMel(self.frontend_config), encoder, decoder, len(tokenizer), ctc), tokenizer
            )
        if stage == "fit" and (teacher := self.trainer.datamodule.teacher):  # type: ignore[attr-defined]
            self.network.frame_head = nn.Linear(self.network.encoder.output_size, teacher.size)

    def _adopt(self, network: Network, tokenizer: Tokenizer) -> None:
        self.network, self.tokenizer = network.train(), tokenizer
        network.frontend.augmentation = self.augmentation
        freeze(network, self.frozen)

    @property
    def _training_set(self) -> list[Utterance]:
        return self.trainer.datamodule.utterances("train")  # type: ignore[attr-defined]

    def _transcripts(self) -> list[str]:
        return [self.normalizer(row.text) for row in self._training_set]

    def _train_tokenizer(self) -> Tokenizer:
        config = self.tokenizer_config
        trained = (
            Tokenizer.train(self._transcripts(), config.kind, config.size) if self.global_rank == 0 else None
        )
        return self.trainer.strategy.broadcast(trained)  # type: ignore[return-value]

    def _report_unknown_characters(self) -> None:
        if unknown := set().union(*self._transcripts()) - set(" ".join(self.tokenizer.pieces)):
            log.warning(
                f"The tokenizer of {self.init_from} cannot spell {some(sorted(unknown), 20)}. "
                "Add --model.new_tokenizer true to learn one that can."
            )

    def export(self, path: Path) -> None:
        recognizer = self.recognizer
        recognizer.clip_seconds = fmean(row.duration or 0 for row in self._training_set)
        recognizer.save(path)

    def blueprint(self) -> dict[str, Any]:
        tokenizer = torch.tensor(list(self.tokenizer.proto), dtype=torch.uint8)
        return {
            "network": self.network.blueprint(),
            "tokenizer": tokenizer,
            "normalizer": asdict(self.normalizer),
        }

    def rebuild(self, blueprint: dict[str, Any]) -> None:
        self.normalizer = Normalizer(**blueprint["normalizer"])
        tokenizer = Tokenizer(blueprint["tokenizer"].cpu().numpy().tobytes())
        self._adopt(Network.from_blueprint(blueprint["network"]), tokenizer)

    def _losses(self, batch: SpeechBatch, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Each utterance's loss, and the batch's number of tokens with one more for each sentence's end."""
        encoded = [self.tokenizer.encode(self.normalizer(text)) for text in batch.texts]
        padded = pad([torch.tensor(row, dtype=torch.long) for row in encoded])
        tokens, counts = (tensor.to(self.device) for tensor in padded)
        if self.network.ctc is not None:
            fits = fits_ctc(frames, tokens, counts).tolist()
            self.too_short.update(name for name, fit in zip(batch.ids, fits, strict=True) if not fit)
        losses = self.objective.losses(self.network, memory, frames, tokens, counts, self.progress)
        if batch.states:
            losses = losses + self.objective.frame_losses(
                self.network, memory, frames, *batch.states, self.progress
            )
        return losses, (counts + 1).sum()

    def training_step(self, batch: SpeechBatch) -> Tensor:
        return self.mean_loss(*self._losses(batch, *self.network(batch.samples, batch.lengths)), batch.ids)

    def on_train_epoch_end(self) -> None:
        self._report_too_short()

    def _report_too_short(self) -> None:
        if len(self.too_short) > self._reported:
            self._reported = len(self.too_short)
            log.warning(
                f"Left out of the CTC loss, having more tokens than frames: {len(self.too_short)} utterances "
                f"({some(sorted(self.too_short))}). If they are many, use less subsampling or larger pieces."
            )

    def _transcribe(self, memory: Tensor, frames: Tensor) -> list[str]:
        recognizer = self.recognizer
        settings = SearchSettings(search="greedy", device=str(self.device), batch_size=len(memory))
        return recognizer.decode_texts(recognizer.unbatch(memory, frames), settings)

    def validation_step(self, batch: SpeechBatch) -> None:
        if not batch.ids:
            return
        memory, frames = self.network(batch.samples, batch.lengths)
        losses, tokens = self._losses(batch, memory, frames)
        self.count(loss=losses.sum().item(), tokens=tokens.item(), utterances=len(losses))
        references, hypotheses = (
            [self.normalizer(text) for text in batch.texts],
            self._transcribe(memory, frames),
        )
        for unit, compare in (("word", jiwer.process_words), ("character", jiwer.process_characters)):
            edits = compare(references, hypotheses)
            self.totals[f"{unit}_errors"] += edits.substitutions + edits.deletions + edits.insertions
            self.totals[f"{unit}s"] += edits.hits + edits.substitutions + edits.deletions

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        self._log_totals("dev")

    def on_test_epoch_end(self) -> None:
        self._log_totals("test")

    def _log_totals(self, split: str) -> None:
        ratios = {
            "loss": ("loss", "tokens"),
            "wer": ("word_errors", "words"),
            "cer": ("character_errors", "characters"),
        }
        for metric, names in ratios.items():
            total, count = self.take_totals(*names)
            self.log(f"{split}_{metric}", total / max(count, 1), prog_bar=metric == "wer")
        self.log(f"{split}_utterances", self.take_totals("utterances")[0])

    def predict_step(self, batch: SpeechBatch) -> list[tuple[str, str]]:
        if not batch.ids:
            return []
        return list(
            zip(batch.ids, self._transcribe(*self.network(batch.samples, batch.lengths)), strict=True)
        )
