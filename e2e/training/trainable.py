"""The base class of the Lightning modules for speech models and for language models."""

import logging
import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.callbacks import Timer
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch import Tensor, nn

from e2e.training.cpu_kernels import training_kernels
from e2e.training.micro_batches import BatchLosses, MicroBatches
from e2e.training.optimization import LR_MULTIPLIER, Optimization, WeightEma
from e2e.training.schedule import Schedule
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

CHECKPOINT_VERSION = 2
MAX_SKIPPED_IN_A_ROW = 20


class TrainingModule(LightningModule, ABC):
    """A Lightning module with an LR schedule, an EMA of the weights, and exact resumption.

    It skips a step whose gradient is not finite. On one device, it splits batches that do not fit the memory.
    """

    model_filename: ClassVar[str]
    """The name of the model file that training ends with."""
    memory_advice: ClassVar[str]
    """The flags that make one item of a batch need less memory."""
    batch_flag: ClassVar[str]
    """The flag that sets the size of a batch."""
    network: nn.Module

    def __init__(self, optimization: Optimization) -> None:
        super().__init__()
        self.optimization = optimization
        self.ema = WeightEma(optimization.average)
        self.progress = 0.0  # the share of training that is done
        self.totals: dict[str, float] = defaultdict(float)
        self.seed = torch.initial_seed()
        self.replayed_schedule: Schedule | None = None
        self.recorded_schedule = Schedule()
        self.micro_batches = MicroBatches(self.split_batch, self.batch_losses)
        self.int16_products = False
        self.batches_started = 0  # in this process
        self._skipped_in_a_row = 0

    @abstractmethod
    def batch_losses(self, batch: Any) -> BatchLosses:
        """Run the forward pass of training."""

    @abstractmethod
    def split_batch(self, batch: Any, parts: int) -> Sequence[Any]:
        """Return a batch in so many parts, or in its single items if it has fewer."""

    @abstractmethod
    def export(self, path: Path) -> None:
        """Write the trained model to one file."""

    @abstractmethod
    def network_config(self) -> dict[str, Any]:
        """Return the network's config as plain data, so that a checkpoint loads without the recipe."""

    @abstractmethod
    def rebuild_network(self, blueprint: dict[str, Any]) -> None:
        """Replace the network by one built from a checkpoint's config. Lightning then loads its weights."""

    @property
    def batches_done(self) -> int:
        """The number of batches that this rank has trained on, over all epochs."""
        return self.trainer.fit_loop.epoch_loop.batch_progress.total.processed  # type: ignore[attr-defined]

    @property
    def splits_batches(self) -> bool:
        """Whether `step_loss` runs the backward pass itself. DDP allows one only after the forward pass."""
        return isinstance(self.trainer.strategy, SingleDeviceStrategy)

    def kernels(self) -> AbstractContextManager[Any]:
        """Return the context in which a forward pass uses the fastest kernels for its precision."""
        return training_kernels(self.device, self.int16_products)

    def step_loss(self, batch: Any) -> Tensor:
        """Return what `training_step` gives to Lightning: the loss per token."""
        if not self.splits_batches:
            return self.mean_loss(*self.batch_losses(batch))
        losses = self.micro_batches.accumulate(batch, self.network, self._scaled)
        return self.mean_loss(*losses).requires_grad_()  # Lightning's own backward pass finds nothing to do

    @property
    def _scaler(self) -> Any:
        """The loss scaler of float16 training, or None."""
        return getattr(self.trainer.precision_plugin, "scaler", None)

    def _scaled(self, loss: Tensor) -> Tensor:
        """Scale a loss as Lightning does before its backward pass."""
        loss = loss / self.trainer.accumulate_grad_batches
        return self._scaler.scale(loss) if self._scaler else loss

    def mean_loss(self, losses: Tensor, tokens: Tensor, names: Sequence[str]) -> Tensor:
        """Return the loss per token, given the losses [batch] of the items with these `names`.

        The tokens of all ranks are counted, so that DDP's gradient is that of one joined batch.
        """
        if not losses.isfinite().all():
            non_finite = [
                name for name, loss in zip(names, losses.tolist(), strict=True) if not math.isfinite(loss)
            ]
            log.warning(f"The loss is not finite for {abbreviated_list(non_finite)}.")
        local = torch.stack([losses.detach().sum().float(), tokens.float()])
        total, tokens = self.trainer.strategy.reduce(local, reduce_op="mean")
        tokens = tokens.clamp(min=1)
        self.log("train_loss", total / tokens, prog_bar=True, batch_size=len(losses))
        if total.isfinite():  # the same on every rank, so that the first rank's checkpoint holds it all
            self.add_to_totals(train_loss=(total / tokens).item(), train_batches=1)
        return losses.sum() / tokens

    def add_to_totals(self, **amounts: float) -> None:
        """Add to this rank's running totals, such as its word errors."""
        for name, amount in amounts.items():
            self.totals[name] += amount

    def take_totals(self, *names: str) -> list[float]:
        """Return these running totals, summed over all ranks, and reset them to zero."""
        sums = torch.tensor([float(self.totals.pop(name, 0)) for name in names], device=self.device)
        return self.trainer.strategy.reduce(sums, reduce_op="sum").tolist()

    def on_train_start(self) -> None:
        steps = self.trainer.estimated_stepping_batches
        self._total_steps = steps if steps > 0 else math.inf
        self._timer = next((each for each in self.trainer.callbacks if isinstance(each, Timer)), None)  # type: ignore[attr-defined]

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self.batches_started += 1
        # With a seed for each batch there is no random state to save.
        entropy = np.random.SeedSequence([self.seed, self.batches_done, self.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))
        if self.replayed_schedule:
            batches = self.replayed_schedule.batches
            self.progress, lr = batches[min(self.batches_done, len(batches) - 1)]
        else:
            self.progress, lr = self._progress_and_lr()
        if self._timer and len(self.recorded_schedule.batches) >= self.batches_done:
            self.recorded_schedule.batches[self.batches_done :] = [[self.progress, lr]]
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = lr * group.get(LR_MULTIPLIER, 1.0)
        self.log("lr", lr, batch_size=1)

    def _progress_and_lr(self) -> tuple[float, float]:
        """Return the share of training that is done, by steps or by time, and the learning rate there."""
        progress = self.global_step / self._total_steps
        if self._timer and (remaining := self._timer.time_remaining()) is not None:
            elapsed = self._timer.time_elapsed()
            progress = max(progress, self.trainer.strategy.broadcast(elapsed / (elapsed + remaining)))
        elif self._total_steps == math.inf:
            return progress, self.optimization.lr
        return progress, self.optimization.learning_rate(progress, progress + 1 / self._total_steps)

    def on_train_batch_end(self, *args: Any) -> None:
        """Force a last validation when training stops early, whatever check_val_every_n_epoch says."""
        if self.trainer.should_stop and self.trainer.check_val_every_n_epoch:
            self.trainer.check_val_every_n_epoch = 1

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Skip a step with a non-finite gradient. DDP has reduced it by now, so all ranks skip together."""
        gradients = [weight.grad for weight in self.parameters() if weight.grad is not None]
        if nn.utils.get_total_norm(gradients).isfinite():
            self._skipped_in_a_row = 0
            return
        self._skipped_in_a_row += 1
        if not self._scaler:  # a scaler finds its scale by such overflows, and skips the step itself
            log.warning(f"Skipping step {self.global_step + 1}: its gradient is not finite.")
            optimizer.zero_grad()
        if self._skipped_in_a_row >= MAX_SKIPPED_IN_A_ROW:
            raise InputError(
                "Training has diverged: the loss or its gradient was not finite in "
                f"{self._skipped_in_a_row} steps in a row. "
                "Lower --model.optimization.lr, or train with --precision float32."
            )

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        step = self.global_step
        super().optimizer_step(*args, **kwargs)
        self.network.zero_grad()
        self.ema.update(self.network, step)

    def optimizer_zero_grad(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing. Lightning calls this after `training_step`, when the gradient may be there already."""

    def on_validation_epoch_start(self) -> None:
        """Validate with the EMA weights."""
        self.ema.swap(self.network)

    def on_validation_epoch_end(self) -> None:
        self.ema.swap(self.network)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["e2e"] = {
            "version": CHECKPOINT_VERSION,
            "product": self.model_filename,
            "blueprint": self.network_config(),
            "average": self.ema.weights,
            "totals": {name: self.totals[name] for name in ("train_loss", "train_batches")},
            "schedule": torch.tensor(self.recorded_schedule.batches, dtype=torch.float64),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("e2e", {})
        if stored.get("version", 0) > CHECKPOINT_VERSION:
            raise InputError(f"The checkpoint has format version {stored['version']}. Upgrade e2e-asr.")
        if stored.get("product") != self.model_filename:
            raise InputError(f"The checkpoint is not from the training of a {self.model_filename}.")
        self.rebuild_network(stored["blueprint"])
        if self.trainer.state.fn == "fit":
            self.ema.weights = stored["average"]
            self.totals.update(stored.get("totals", {}))
            self.recorded_schedule.batches = stored["schedule"].tolist() if "schedule" in stored else []
        else:  # evaluation uses the EMA weights
            checkpoint["state_dict"].update(
                {f"network.{name}": mean for name, mean in stored["average"].items()}
            )
