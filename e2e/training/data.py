"""The base of our data modules: it plans length-bucketed batches, and shards them itself."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from e2e.data.batching import Plan, Shard, TrainingBatches, evaluation_batches


class _FixedBatches(Dataset):
    def __init__(self, dataset: Dataset, plans: list[Plan]) -> None:
        self.dataset, self.plans = dataset, plans

    def __len__(self) -> int:
        return len(self.plans)

    def __getitem__(self, index: int) -> Any:
        return self.dataset[self.plans[index]]


class BucketedDataModule(LightningDataModule, ABC):
    """Use it with ``Trainer(use_distributed_sampler=False)``."""

    def __init__(self, budget: float, workers: int = 0, join: float = 0.0) -> None:
        super().__init__()
        self.budget, self.workers, self.join = budget, workers, join

    @abstractmethod
    def source_files(self) -> list[Path]:
        """The files that training depends on. A run is not resumed once they have changed."""

    @abstractmethod
    def items(self, split: str) -> tuple[Dataset, np.ndarray]:
        """A data set that turns a `Plan` into a batch, and the length of each item."""

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        module: Any = self.trainer.lightning_module
        dataset, lengths = self.items("train")
        # A CPU generates bfloat16 kernels for each new shape, and many of those fragment the heap.
        few_shapes = "bf16" in self.trainer.precision and self.trainer.strategy.root_device.type == "cpu"
        plans = TrainingBatches(
            lengths, self.budget, module.seed, self._shard, lambda: module.batches_done, self.join, few_shapes
        )
        if self.trainer.overfit_batches:  # type: ignore[attr-defined]
            # Lightning takes the first few of a data set, in order.
            first_epoch = TrainingBatches(lengths, self.budget, module.seed, self._shard, lambda: 0)
            return self._loader(_FixedBatches(dataset, list(first_epoch)))
        return self._loader(dataset, plans)

    def val_dataloader(self) -> DataLoader:
        return self._evaluation_loader("dev")

    def test_dataloader(self) -> DataLoader:
        return self._evaluation_loader("test")

    def predict_dataloader(self) -> DataLoader:
        return self._evaluation_loader("test")

    @property
    def _shard(self) -> Shard:
        assert self.trainer is not None
        return Shard(self.trainer.global_rank, self.trainer.world_size)

    def _evaluation_loader(self, split: str) -> DataLoader:
        dataset, lengths = self.items(split)
        return self._loader(_FixedBatches(dataset, evaluation_batches(lengths, self.budget, self._shard)))

    def _loader(self, dataset: Dataset, plans: Any = None) -> DataLoader:
        return DataLoader(
            dataset,
            batch_size=None,
            sampler=plans,
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
            pin_memory=torch.cuda.is_available(),
        )
