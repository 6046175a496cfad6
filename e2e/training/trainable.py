"""What training a speech model and a language model have in common."""

import logging
import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.callbacks import Timer
from torch import Tensor, nn

from e2e.training.optimization import Optimization, WeightAverage
from e2e.training.schedule import Schedule
from lm.support.errors import InputError, some

log = logging.getLogger(__name__)

CHECKPOINT_VERSION = 2
MAX_SKIPPED_IN_A_ROW = 20


class Trainable(LightningModule, ABC):
    """Adds a schedule, weight averaging, exact resumption and a guard against non-finite losses."""

    product: ClassVar[str]
    """The name of the file that training ends with."""
    network: nn.Module

    def __init__(self, optimization: Optimization) -> None:
        super().__init__()
        self.optimization = optimization
        self.ema = WeightAverage(optimization.average)
        self.progress = 0.0
        self.totals: dict[str, float] = defaultdict(float)
        self.seed = torch.initial_seed()
        self.replayed_schedule: Schedule | None = None
        self.recorded_schedule = Schedule()
        self._skipped = 0

    @abstractmethod
    def export(self, path: Path) -> None: ...

    @abstractmethod
    def blueprint(self) -> dict[str, Any]:
        """Plain data from which `rebuild` makes this network again, so a checkpoint needs no config."""

    @abstractmethod
    def rebuild(self, blueprint: dict[str, Any]) -> None: ...

    @property
    def batches_done(self) -> int:
        return self.trainer.fit_loop.epoch_loop.batch_progress.total.processed  # type: ignore[attr-defined]

    def mean_loss(self, losses: Tensor, units: Tensor, names: Sequence[str]) -> Tensor:
        """The mean over the units of all ranks, so that DDP's gradient is that of one joined batch."""
        if not losses.isfinite().all():
            culprits = [
                name for name, loss in zip(names, losses.tolist(), strict=True) if not math.isfinite(loss)
            ]
            log.warning(f"The loss is not finite for {some(culprits)}.")
        own = torch.stack([losses.detach().sum().float(), units.float()])
        total, units = self.trainer.strategy.reduce(own, reduce_op="mean")
        units = units.clamp(min=1)
        self.log("train_loss", total / units, prog_bar=True, batch_size=len(losses))
        if total.isfinite():  # the same on every rank, so that the first rank's checkpoint holds it all
            self.count(train_loss=(total / units).item(), train_batches=1)
        return losses.sum() / units

    def count(self, **amounts: float) -> None:
        for name, amount in amounts.items():
            self.totals[name] += amount

    def take_totals(self, *names: str) -> list[float]:
        """Sums over all ranks, which start again from zero."""
        sums = torch.tensor([float(self.totals.pop(name, 0)) for name in names], device=self.device)
        return self.trainer.strategy.reduce(sums, reduce_op="sum").tolist()

    def on_train_start(self) -> None:
        steps = self.trainer.estimated_stepping_batches
        self._steps = steps if steps > 0 else math.inf
        self._timer = next((each for each in self.trainer.callbacks if isinstance(each, Timer)), None)  # type: ignore[attr-defined]

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # With a seed for each batch there is no random state to save.
        entropy = np.random.SeedSequence([self.seed, self.batches_done, self.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))
        if self.replayed_schedule:
            self.progress, rate = self.replayed_schedule.batches[
                min(self.batches_done, len(self.replayed_schedule.batches) - 1)
            ]
        else:
            self.progress, rate = self._progress_and_rate()
        if self._timer and len(self.recorded_schedule.batches) >= self.batches_done:
            self.recorded_schedule.batches[self.batches_done :] = [[self.progress, rate]]
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = rate * group.get("pace", 1.0)
        self.log("lr", rate, batch_size=1)

    def _progress_and_rate(self) -> tuple[float, float]:
        progress = self.global_step / self._steps
        if self._timer and (remaining := self._timer.time_remaining()) is not None:
            elapsed = self._timer.time_elapsed()
            progress = max(progress, self.trainer.strategy.broadcast(elapsed / (elapsed + remaining)))
        elif self._steps == math.inf:
            return progress, self.optimization.lr
        return progress, self.optimization.rate(progress, progress + 1 / self._steps)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Gradients are shared by now, so all ranks skip a bad batch together."""
        gradients = [weight.grad for weight in self.parameters() if weight.grad is not None]
        if nn.utils.get_total_norm(gradients).isfinite():
            self._skipped = 0
            return
        self._skipped += 1
        log.warning(f"Skipping step {self.global_step + 1}: its gradient is not finite.")
        if self._skipped >= MAX_SKIPPED_IN_A_ROW:
            raise InputError(
                f"Training has diverged: the loss or its gradient was not finite in {self._skipped} steps "
                "in a row. Lower --model.optimization.lr, or train with --trainer.precision 32."
            )
        if getattr(self.trainer.precision_plugin, "scaler", None) is None:  # a scaler skips the step itself
            optimizer.zero_grad()

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        step = self.global_step
        super().optimizer_step(*args, **kwargs)
        self.ema.update(self.network, step)

    def on_validation_epoch_start(self) -> None:
        self.ema.swap(self.network)

    def on_validation_epoch_end(self) -> None:
        self.ema.swap(self.network)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["e2e"] = {
            "version": CHECKPOINT_VERSION,
            "product": self.product,
            "blueprint": self.blueprint(),
            "average": self.ema.weights,
            "totals": {name: self.totals[name] for name in ("train_loss", "train_batches")},
            "schedule": torch.tensor(self.recorded_schedule.batches, dtype=torch.float64),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ours = checkpoint.get("e2e", {})
        if ours.get("version", 0) > CHECKPOINT_VERSION:
            raise InputError(f"The checkpoint has format version {ours['version']}. Upgrade e2e-asr.")
        if ours.get("product") != self.product:
            raise InputError(f"The checkpoint is not from the training of a {self.product}.")
        self.rebuild(ours["blueprint"])
        if self.trainer.state.fn == "fit":
            self.ema.weights = ours["average"]
            self.totals.update(ours.get("totals", {}))
            self.recorded_schedule.batches = ours["schedule"].tolist() if "schedule" in ours else []
        else:
            checkpoint["state_dict"].update(
                {f"network.{name}": mean for name, mean in ours["average"].items()}
            )
