"""The classifier: an encoder, statistics pooling over time, and a linear layer. And its file."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Self

import numpy as np
import torch
from scipy.special import softmax

from e2e.classification import tdnn
from e2e.families import registry  # noqa: F401
from e2e.frontend.padding import pad
from e2e.models.network import Network
from e2e.recognizers.backends.torch.overrides import without_random_init
from e2e.recognizers.backends.torch.placement import Placement
from e2e.runtime import Runtime
from lm.support import container
from lm.support.errors import InputError

FORMAT = "e2e-classifier"
VERSION = 1
FILE_NAME = "classifier.e2e"
_NETWORK = "network."  # leads the names of the network's arrays in the file
_WINDOW_SECONDS = 20.0  # a longer clip is encoded in windows, whose frames are pooled together
_BATCH_SECONDS = 30.0  # padding included

Blocks = Iterable[np.ndarray]
"""One clip's samples, in consecutive blocks at the network's sample rate."""


@dataclass(frozen=True)
class Classifier:
    """Maps a clip to the probability of each label.

    Args:
        network: A frontend and an encoder, without heads.
        weight, bias: The linear layer over the pooled statistics, [labels, 2 * size] and [labels].
        temperature: What the logits are divided by, so that the probabilities are calibrated.
    """

    network: Network
    labels: list[str]
    weight: np.ndarray
    bias: np.ndarray
    temperature: float = 1.0

    def logits(self, statistics: np.ndarray) -> np.ndarray:
        """Map what `pooled_statistics` yields, [..., 2 * size], to logits [..., labels]."""
        return (statistics @ self.weight.T + self.bias) / self.temperature

    def probabilities(self, clips: Iterable[Blocks], runtime: Runtime = Runtime()) -> Iterator[np.ndarray]:
        """Yield the probabilities [labels] for each clip, in order."""
        for statistics in pooled_statistics(self.network, clips, runtime):
            yield softmax(self.logits(statistics).astype(np.float64))

    def save(self, path: Path) -> None:
        header = {"network": self.network.blueprint(), "labels": self.labels, "temperature": self.temperature}
        arrays = {_NETWORK + name: value.cpu().numpy() for name, value in self.network.state_dict().items()}
        arrays |= {"weight": self.weight, "bias": self.bias}
        container.Container(FORMAT, VERSION, header, arrays).write(path)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Open a classifier's file, or the folder that holds it."""
        if path.is_dir() and not (path := path / FILE_NAME).is_file():
            raise InputError(
                f"{path.parent}: holds no {FILE_NAME}. Train one: e2e classify fit SOURCE --out RUN"
            )
        stored = container.read(path, {FORMAT: VERSION})
        header, arrays = stored.header, stored.arrays
        weights = {
            name.removeprefix(_NETWORK): torch.from_numpy(array)
            for name, array in arrays.items()
            if name.startswith(_NETWORK)
        }
        try:
            with without_random_init():
                network = Network.from_blueprint(header["network"])
            network.eval().load_state_dict(weights, assign=True)
            weight = arrays["weight"].reshape(len(header["labels"]), 2 * network.encoder.output_size)
            return cls(network, header["labels"], weight, arrays["bias"], float(header["temperature"]))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        except (LookupError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path}: is damaged: its parts do not fit together ({error!r}).") from error


def pooled_statistics(network: Network, clips: Iterable[Blocks], runtime: Runtime) -> Iterator[np.ndarray]:
    """Yield the mean and the standard deviation over time of each clip's encoding, as one [2 * size].

    Clips are encoded in batches, and a clip of any length takes bounded memory.
    """
    placement = Placement(network, runtime)
    rate = network.frontend.sample_rate
    size = round(min(_WINDOW_SECONDS, network.frontend.longest_seconds) * rate)
    windows = ((number, window) for number, clip in enumerate(clips) for window in _windows(clip, size))

    def window_sums() -> Iterator[tuple[int, np.ndarray]]:
        for batch in _batches(windows, _BATCH_SECONDS * rate):
            samples, lengths = pad([window for _, window in batch])
            with placement.running():
                memory, frames = placement.network(samples.to(placement.device), lengths.to(placement.device))
            for (number, _), row, count in zip(
                batch, memory.float().cpu().numpy(), frames.tolist(), strict=True
            ):
                valid = row[:count].astype(np.float64)
                yield number, np.stack([np.full(row.shape[1], count), valid.sum(0), (valid**2).sum(0)])

    for _, own in groupby(window_sums(), key=lambda item: item[0]):
        count, total, squares = np.asarray(sum(sums for _, sums in own))
        mean = total / count
        variance = np.maximum(squares / count - mean**2, 0) + tdnn.VARIANCE_FLOOR
        yield np.concatenate([mean, np.sqrt(variance)]).astype(np.float32)


def refuse_empty(blocks: Blocks, name: str) -> Iterator[np.ndarray]:
    """Pass a clip's blocks on, and raise InputError at their end if they held no sound."""
    has_sound = False
    for block in blocks:
        has_sound = has_sound or bool(block.any())
        yield block
    if not has_sound:
        raise InputError(f"{name}: is empty or wholly silent, so it cannot be classified. Take it out.")


def _windows(blocks: Blocks, size: int) -> Iterator[np.ndarray]:
    """Cut a clip into at least one window of at most `size` samples. The last two are of equal length."""
    pending = np.zeros(0, np.float32)
    for block in blocks:
        pending = np.concatenate([pending, block])
        while len(pending) > 2 * size:
            yield pending[:size]
            pending = pending[size:]
    yield from np.array_split(pending, 2) if len(pending) > size else [pending]


def _batches(
    windows: Iterable[tuple[int, np.ndarray]], max_samples: float
) -> Iterator[list[tuple[int, np.ndarray]]]:
    batch: list[tuple[int, np.ndarray]] = []
    for item in windows:
        if batch and (len(batch) + 1) * max(len(window) for _, window in [*batch, item]) > max_samples:
            yield batch
            batch = []
        batch.append(item)
    if batch:
        yield batch
