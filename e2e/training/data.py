"""The base class of the data modules: length-bucketed batches, sharded over the ranks."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from e2e.data.batching import BatchIndices, Shard, TrainingBatches, evaluation_batches


class _FixedBatches(Dataset):
    """The same batches in the same order in every epoch."""

    def __init__(self, dataset: Dataset, plans: list[BatchIndices]) -> None:
        self.dataset = dataset
        self.plans = plans

    def __len__(self) -> int:
        return len(self.plans)

    def __getitem__(self, index: int) -> Any:
        return self.dataset[self.plans[index]]


class BucketedDataModule(LightningDataModule, ABC):
    """A data module that batches items of similar length, and gives each rank its shard of the batches.

    It needs ``Trainer(use_distributed_sampler=False)``.

    Args:
        batch_length: The padded length of a whole batch, in the unit of the items: seconds or tokens.
        workers: The number of processes that load data.
        join_share: The share of training batches whose items are concatenated in pairs.
    """

    def __init__(self, batch_length: float, workers: int = 0, join_share: float = 0.0) -> None:
        super().__init__()
        self.batch_length = batch_length
        self.workers = workers
        self.join_share = join_share
        self._few_shapes: bool | None = None

    def state_dict(self) -> dict[str, Any]:
        """Return how the batches are cut, so that a run that resumes on another device keeps its batches."""
        return {"few_shapes": self._few_shapes}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._few_shapes = state_dict["few_shapes"]

    @abstractmethod
    def source_files(self) -> list[Path]:
        """Return the files that training depends on. A run is not resumed once they have changed."""

    @abstractmethod
    def dataset_and_lengths(self, split: str) -> tuple[Dataset, np.ndarray]:
        """Return a dataset that turns the item numbers of a batch into the batch, and each item's length."""

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        module: Any = self.trainer.lightning_module
        dataset, lengths = self.dataset_and_lengths("train")
        if self.trainer.overfit_batches:  # type: ignore[attr-defined]
            # Lightning takes the first few batches of a dataset, in order.
            first_epoch = TrainingBatches(lengths, self.batch_length, module.seed, self._shard, lambda: 0)
            return self._loader(_FixedBatches(dataset, list(first_epoch)))
        if self._few_shapes is None:
            # A CPU generates bfloat16 kernels for each new shape, and many of those fragment the heap.
            is_on_cpu = self.trainer.strategy.root_device.type == "cpu"
            self._few_shapes = is_on_cpu and "bf16" in self.trainer.precision
        sampler = TrainingBatches(
            lengths,
            self.batch_length,
            module.seed,
            self._shard,
            lambda: module.batches_done,
            self.join_share,
            self._few_shapes,
        )
        return self._loader(dataset, sampler)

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
        dataset, lengths = self.dataset_and_lengths(split)
        plans = evaluation_batches(lengths, self.batch_length, self._shard)
        return self._loader(_FixedBatches(dataset, plans))

    def _loader(self, dataset: Dataset, sampler: Any = None) -> DataLoader:
        assert self.trainer is not None
        return DataLoader(
            dataset,
            batch_size=None,
            sampler=sampler,
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
            pin_memory=self.trainer.strategy.root_device.type == "cuda",
        )
