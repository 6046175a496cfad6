"""The Lightning module for speech models."""

import logging
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import jiwer
import numpy as np
import torch
from torch import Tensor, nn

from e2e.data.manifest import Utterance
from e2e.frontend.augment import Augmentation
from e2e.frontend.base import Frontend
from e2e.frontend.kinds import FRONTENDS
from e2e.frontend.logmel import FrontendConfig
from e2e.frontend.padding import pad
from e2e.models import Conformer, Encoder
from e2e.models.encoders.layerwise import LayerwiseEncoder
from e2e.models.heads.classifiers import ConformerCtcHead, Projection
from e2e.models.network import FRAME_HEAD, Network
from e2e.models.objective import LossInputs, Objective
from e2e.models.parts import FrameClassifier, HeadModule
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.search.internal_lm import InternalLm
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import Tokenizer, TokenizerConfig
from e2e.training.adaptation import Adaptation
from e2e.training.finetune_state import FinetuneState
from e2e.training.finetuning import freeze, load_for_finetuning, set_language, with_new_tokenizer
from e2e.training.gradient_checkpointing import checkpointed_blocks
from e2e.training.hmm_targets import SENONE_COLUMN, frame_cross_entropy
from e2e.training.hybrid_targets import HYBRID_HMM_FILENAME, HybridTeacher
from e2e.training.lf_mmi import LfMmiLoss
from e2e.training.micro_batches import BatchLosses, even_slices
from e2e.training.noise_reverb import NoiseReverbAugment
from e2e.training.optimization import Optimization
from e2e.training.recutting import recut
from e2e.training.speech_checkpoints import checkpoint_config, recognizer_from_checkpoint
from e2e.training.speech_data import SpeechBatch
from e2e.training.trainable import TrainingModule
from lm.support.errors import InputError, abbreviated_list
from lm.support.hub import is_pretrained

log = logging.getLogger(__name__)


class SpeechModel(TrainingModule):
    model_filename = "model.e2e"
    memory_advice = "--model.gradient_checkpointing true, a lower --data.max_seconds"
    batch_flag = "--data.batch_seconds"
    network: Network
    trained_recognizer: TorchRecognizer
    """The network with its vocabularies, including the heads that only help in training."""

    def __init__(
        self,
        encoder: Callable[[int], Encoder] = Conformer,
        decoder: Callable[[int, int], HeadModule] | None = None,
        normalizer: Normalizer = Normalizer(),
        tokenizer: TokenizerConfig = TokenizerConfig(),
        frontend: FrontendConfig = FrontendConfig(),
        augmentation: Augmentation = Augmentation(),
        objective: Objective = Objective(),
        optimization: Optimization = Optimization(),
        init_from: str | None = None,
        new_tokenizer: bool = False,
        freeze: list[str] | None = None,
        adaptation: Adaptation = Adaptation(),
        features: str = "log-mel",
        gradient_checkpointing: bool = False,
    ) -> None:
        """A CTC, attention, transducer or joint model.

        Args:
            encoder: Conformer, Tdnnf, Listener, or the class path of your own subclass of e2e.models.Encoder.
            decoder: Speller, TransformerDecoder, Transducer, your own e2e.models.Decoder, or null for CTC.
            init_from: A model to start from: a model.e2e, whose normaliser then counts, or a Hugging Face
                name or folder. Its network replaces the one given here.
            new_tokenizer: For a model that was trained here, learn a tokenizer from the new transcripts.
            freeze: Layers that stay as they are, such as [encoder.stem, encoder.blocks.0].
            features: The kind of frontend.
            gradient_checkpointing: Compute each block's activations again in the backward pass, and do not
                keep them. A step needs far less memory, and about a third more time.
        """
        super().__init__(optimization)
        if features not in FRONTENDS:
            raise InputError(f"--model.features is one of {', '.join(FRONTENDS)}, not {features}.")
        self.make_frontend = FRONTENDS[features]
        self.make_encoder, self.make_decoder = encoder, decoder
        self.normalizer = normalizer.for_language(adaptation.language)
        self.tokenizer_config = tokenizer
        self.frontend_config = frontend
        self.augmentation = augmentation
        self.objective = objective
        self.init_from = init_from
        self.new_tokenizer = new_tokenizer
        self.frozen = freeze or []
        self.adaptation = adaptation
        self.gradient_checkpointing = gradient_checkpointing
        self.finetune_state: FinetuneState | None = None
        self.lf_mmi: LfMmiLoss | None = None
        self.too_short: set[str] = set()
        self._reported = 0

    @property
    def reads_encoder_cache(self) -> bool:
        """Whether batches hold the frozen encoder's cached output in place of samples."""
        if not self.finetune_state:
            return False
        # An encoder looks frozen once its LoRA adapters are merged, but its output was never cached.
        had_adapters = any(name.startswith("encoder.") for name in self.finetune_state.lora)
        return not (had_adapters or _has_trainable_weights(self.network.encoder))

    @property
    def recognizer(self) -> TorchRecognizer:
        """The recogniser to save and to validate, without the heads that only help in training."""
        recognizer = self.trained_recognizer
        network = self.network.without(FRAME_HEAD)
        if not self.objective.keep_ctc and len(recognizer.heads) > 1:
            network = network.without("ctc")
        return TorchRecognizer(network, recognizer.vocabularies, self.normalizer, recognizer.origin)

    def setup(self, stage: str) -> None:
        if hasattr(self, "network"):
            return
        if self.init_from:
            self._start_from(self.init_from, stage)
            if stage == "fit":
                self._report_unknown_characters()
        elif stage == "fit":
            self._set_recognizer(self._from_scratch())
        if stage == "fit":
            self._prepare_training()

    def _prepare_training(self) -> None:
        """Add the auxiliary head for an HMM's alignments, and set up noise and reverberation."""
        teacher = self.trainer.datamodule.teacher  # type: ignore[attr-defined]
        if isinstance(teacher, HybridTeacher):
            if self.finetune_state:
                raise InputError("--data.hybrid_hmm is for training from scratch, not for adapting a model.")
            self.network.add_module(FRAME_HEAD, teacher.new_head(self.network))
            self.lf_mmi = LfMmiLoss(teacher.states)
        elif teacher:
            self.network.add_module(
                FRAME_HEAD, Projection(self.network.encoder.output_size, teacher.senone_count)
            )
        elif self.augmentation.recut:
            log.info("Without data.hmm to find the words, no utterance is cut and joined anew.")
        self.noise_reverb = NoiseReverbAugment(self.augmentation, self.network.frontend.sample_rate)
        if self.noise_reverb and self.reads_encoder_cache:
            raise InputError(
                "A frozen encoder encodes each clip only once, so it cannot get new noise or reverberation. "
                "Use --model.adaptation.way lora, top or all."
            )

    def _from_scratch(self) -> TorchRecognizer:
        frontend = self.make_frontend(self.frontend_config)
        tokenizer = self._train_tokenizer()
        encoder = self.make_encoder(frontend.output_size)
        sizes = encoder.output_size, len(tokenizer)
        decoder = self.make_decoder(*sizes) if self.make_decoder else None
        has_auxiliary_ctc = self.objective.ctc_weight > 0 and not isinstance(decoder, FrameClassifier)
        ctc = Projection(*sizes) if decoder is None or has_auxiliary_ctc else None
        frontend = frontend.causal() if encoder.streams else frontend
        return TorchRecognizer(
            Network(frontend, encoder, ctc=ctc, decoder=decoder), tokenizer, self.normalizer
        )

    def _start_from(self, name: str, stage: str) -> None:
        """Load the model `name`. For training, give it the adaptation method's heads and adapters."""
        start = load_for_finetuning(name, self.adaptation.language)
        self.normalizer = start.normalizer = self.normalizer if is_pretrained(name) else start.normalizer
        adaptation = self.adaptation.resolved(start)
        pretrained = list(start.network.parameters())
        if self.new_tokenizer and not start.origin:
            start = with_new_tokenizer(start, self._train_tokenizer())
        if stage != "fit" or (adaptation.way == "all" and not start.origin):
            self._set_recognizer(start)
            return
        set_language(start, adaptation.language, self._training_set)
        recognizer = adaptation.build(start, self._training_set, ctc=self.objective.ctc_weight > 0)
        adaptation.unfreeze(recognizer.network)
        self._set_recognizer(recognizer)
        if _has_trainable_weights(self.network.encoder):
            self._freeze_unused()
        if start.origin and start.origin.revision and is_pretrained(name):
            name = f"{start.origin.name}@{start.origin.revision}"
        else:
            name = str(Path(name).resolve())
        self.finetune_state = FinetuneState.of(
            self.network, name, adaptation.language, pretrained, adaptation.lr or 0.0
        )

    def _set_recognizer(self, recognizer: TorchRecognizer) -> None:
        self.trained_recognizer = recognizer
        self.network = recognizer.network.train()
        self.normalizer = recognizer.normalizer
        for part in self.network.children():
            if isinstance(part, Frontend | ConformerCtcHead):
                part.augmentation = self.augmentation
        freeze(self.network, self.frozen)

    def _freeze_unused(self) -> None:
        """Freeze weights that get no gradient, such as a mask embedding, since DDP would wait for them."""
        rate = self.network.frontend.sample_rate
        batch = SpeechBatch([""], [""], torch.randn(1, rate), torch.tensor([rate]), torch.ones(1))
        self._losses(batch, *self.network.eval()(batch.samples, batch.lengths))[0].sum().backward()
        for weight in self.network.train().parameters():
            weight.requires_grad, weight.grad = weight.grad is not None, None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        sizes = set(map(len, self.trained_recognizer.vocabularies.values()))
        if not self.finetune_state:
            return self.optimization.optimizer(self.network, sizes)
        pretrained_params = list(map(self.network.get_parameter, self.finetune_state.pretrained_params))
        return self.optimization.optimizer(self.network, sizes, pretrained_params, self.finetune_state.lr)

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
        letters = set().union(*self._transcripts()) - {" "}
        if unknown := [
            letter for letter in letters if not self.trained_recognizer.tokenizer.can_spell(letter)
        ]:
            log.warning(
                f"The tokenizer of {self.init_from} cannot spell {abbreviated_list(sorted(unknown), 20)}. "
                "Add --model.new_tokenizer true to learn one that can."
            )

    def export(self, path: Path) -> None:
        """Write the finished model, with an estimate of its internal LM if a head has one."""
        if self.finetune_state:
            dev_loss = self._dev_loss if self.trainer.val_dataloaders else None
            self.finetune_state.merge_and_interpolate(self.network, self.adaptation.keep, dev_loss)
        recognizer = self.recognizer
        recognizer.clip_seconds = fmean(row.duration or 0 for row in self._training_set)
        if any(head.has_internal_lm for head in recognizer.heads.values()):
            recognizer.internal_lm = InternalLm.of(
                map(recognizer.tokenizer.encode, self._transcripts()), len(recognizer.tokenizer)
            )
        teacher = self.trainer.datamodule.teacher  # type: ignore[attr-defined]
        if isinstance(teacher, HybridTeacher):
            teacher.recognizer(self.network).save(path.with_name(HYBRID_HMM_FILENAME))
        recognizer.save(path)

    @torch.no_grad()
    def _dev_loss(self) -> float:
        """Return the summed loss on this rank's share of dev, after the Trainer has finished."""
        strategy = self.trainer.strategy
        self.network.eval().to(strategy.root_device)
        loader = self.trainer.val_dataloaders or ()
        batches = (strategy.batch_to_device(batch) for batch in loader if batch.ids)
        with self.trainer.precision_plugin.forward_context():
            return sum(self._losses(batch, *self._run_encoder(batch))[0].sum().item() for batch in batches)

    def network_config(self) -> dict[str, Any]:
        return checkpoint_config(self.trained_recognizer) | {
            "inheritance": self.finetune_state and self.finetune_state.to_checkpoint()
        }

    def rebuild_network(self, blueprint: dict[str, Any]) -> None:
        recognizer = recognizer_from_checkpoint(blueprint)
        self.finetune_state = None
        if stored := blueprint.get("inheritance"):
            self.finetune_state = FinetuneState.from_checkpoint(stored)
            if self.init_from and Path(self.init_from).exists():  # it may have moved
                self.finetune_state = replace(self.finetune_state, start=self.init_from)
            self.finetune_state.restore(recognizer.network)
        self._set_recognizer(recognizer)

    @property
    def _omitted_from_checkpoint(self) -> list[str]:
        return self.finetune_state.omitted_from_checkpoint if self.finetune_state else []

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        for name in self._omitted_from_checkpoint:
            del checkpoint["state_dict"][f"network.{name}"]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        for name in self._omitted_from_checkpoint:
            checkpoint["state_dict"][f"network.{name}"] = self.network.get_parameter(name)

    def _run_encoder(self, batch: SpeechBatch) -> tuple[Tensor, Tensor]:
        if self.reads_encoder_cache:
            return batch.samples.float(), batch.lengths
        return self.network(batch.samples, batch.lengths)

    def _losses(self, batch: SpeechBatch, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Return each utterance's loss, and the batch's number of tokens, counting each sentence's end."""
        heads = self.trained_recognizer.heads
        if self.reads_encoder_cache:  # then no gradient comes from a frozen head
            heads = {
                name: head
                for name, head in heads.items()
                if _has_trainable_weights(self.trained_recognizer.head_modules[name])
            }
        losses = torch.zeros(len(batch.texts), device=memory.device)
        for name, head in heads.items():
            is_written = self.adaptation.as_written and name == "attention"
            texts = map(Normalizer(False, False) if is_written else self.normalizer, batch.texts)
            padded = pad([torch.tensor(head.vocabulary.encode(text), dtype=torch.long) for text in texts])
            tokens, counts = (tensor.to(memory.device) for tensor in padded)
            special = head.vocabulary.blank, head.vocabulary.end
            inputs = LossInputs(
                memory, frames, tokens, counts, *special, self.progress, self.trained_recognizer.language
            )
            head_losses, fits = self.trained_recognizer.head_modules[name].compute_loss(
                inputs, self.objective
            )
            self.too_short.update(id_ for id_, fit in zip(batch.ids, fits.tolist(), strict=True) if not fit)
            losses = losses + self.objective.head_weight(name, len(heads)) * head_losses
        if batch.frame_targets:
            losses = losses + self._senone_losses(memory, frames, *batch.frame_targets)
        return losses, (counts + 1).sum()

    def _senone_losses(self, memory: Tensor, frames: Tensor, targets: Tensor, hmm_frames: Tensor) -> Tensor:
        """Return each utterance's weighted cross-entropy against its alignment, plus any LF-MMI loss."""
        log_probs, frames = self.network.heads[FRAME_HEAD](memory, frames)
        frame_seconds = self.network.frame_seconds / (log_probs.shape[1] // memory.shape[1])
        inputs = log_probs, frames, targets[..., SENONE_COLUMN], hmm_frames
        losses = self.objective.frame_loss_weight(self.progress, frame_seconds) * frame_cross_entropy(*inputs)
        if self.lf_mmi and (weight := self.objective.mmi_loss_weight(self.progress)):
            losses = losses + weight * self.lf_mmi(*inputs)
        return losses

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self.network.encoder.constrain_weights()

    def training_step(self, batch: SpeechBatch) -> Tensor:
        random = np.random.default_rng(torch.initial_seed())
        if isinstance(encoder := self.network.encoder, LayerwiseEncoder) and encoder.can_merge_frames:
            encoder.merged_share = self.adaptation.merged_share(self.network, self.device, self.progress)
        if batch.frame_targets and random.random() < self.augmentation.recut:
            batch = recut(batch, self.augmentation.recut_seconds, self.progress, random)
        if self.noise_reverb:
            batch = self.noise_reverb(batch, random)
        return self.step_loss(batch)

    def batch_losses(self, batch: SpeechBatch) -> BatchLosses:
        with (
            self.kernels(),
            checkpointed_blocks(self.network, self.kernels) if self.gradient_checkpointing else nullcontext(),
        ):
            return BatchLosses(*self._losses(batch, *self._run_encoder(batch)), batch.ids)

    def split_batch(self, batch: SpeechBatch, parts: int) -> list[SpeechBatch]:
        return [batch] if parts == 1 else list(map(batch.rows, even_slices(len(batch.ids), parts)))

    def on_train_epoch_end(self) -> None:
        self._report_too_short()

    def _report_too_short(self) -> None:
        if len(self.too_short) > 10 * self._reported:  # each new tempo finds a few more
            self._reported = len(self.too_short)
            log.warning(
                "Left out of the loss, having more tokens than frames or than the decoder has positions: "
                f"{len(self.too_short)} utterances ({abbreviated_list(sorted(self.too_short))}). If they are "
                "many, use less subsampling, larger pieces or shorter clips."
            )

    def _transcribe(self, batch: SpeechBatch, memory: Tensor, frames: Tensor) -> list[str]:
        recognizer = self.recognizer
        # The network is used where it is, and as it is: the Trainer has already chosen the precision.
        settings = SearchSettings(
            "greedy", device=str(self.device), precision="float32", batch_size=len(memory)
        )
        recognizer.settings = settings
        return recognizer.decode_texts(recognizer.unbatch(memory, frames, batch.seconds), settings)

    def validation_step(self, batch: SpeechBatch) -> None:
        if batch.ids:
            for part in self.split_batch(batch, self.micro_batches.count):
                self._validate(part)

    def _validate(self, batch: SpeechBatch) -> None:
        with self.kernels():
            memory, frames = self._run_encoder(batch)
            losses, tokens = self._losses(batch, memory, frames)
        self.add_to_totals(loss=losses.sum().item(), tokens=tokens.item(), utterances=len(losses))
        references = list(map(self.normalizer, batch.texts))
        hypotheses = list(map(self.normalizer, self._transcribe(batch, memory, frames)))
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
        return list(zip(batch.ids, self._transcribe(batch, *self._run_encoder(batch)), strict=True))


def _has_trainable_weights(layers: nn.Module) -> bool:
    return any(weight.requires_grad for weight in layers.parameters())
