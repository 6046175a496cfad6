"""A Conformer that learns to tell each frame's senone, for the hybrid and tandem systems."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from e2e.baselines.hmm.config import NetworkConfig
from e2e.baselines.hmm.gmm import Scorer, padded
from e2e.models.encoders.conformer import Conformer

log = logging.getLogger(__name__)

_STRIDE = 2  # frames that share one state of the network
_WINDOW, _OVERLAP = 128, 24  # frames seen at once; in recognition, those at each end serve only as context
_BATCH = 16  # windows
_INPUT_NOISE = 0.8  # features have variance 1 within a senone
_PADDING = -1


class Network(nn.Module):
    log_priors: Tensor

    def __init__(self, config: NetworkConfig, dims: int, senones: int) -> None:
        super().__init__()
        self.config = config
        self.encoder = Conformer(
            dims,
            config.width,
            config.blocks,
            kernel=7,
            subsampling=_STRIDE,
            dropout=config.dropout,
            expansion=2,
        )
        self.output = nn.Linear(config.width, senones)
        self.register_buffer("log_priors", torch.zeros(senones))

    @classmethod
    def restored(
        cls, config: Mapping[str, Any], dims: int, senones: int, arrays: Mapping[str, np.ndarray]
    ) -> "Network":
        with torch.device("meta"):
            network = cls(NetworkConfig(**config), dims, senones)
        network.load_state_dict(
            {name: torch.from_numpy(array) for name, array in arrays.items()}, assign=True
        )
        return network.eval()

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: tensor.numpy() for name, tensor in self.state_dict().items()}

    def forward(self, windows: Sequence[Tensor]) -> Tensor:
        """[windows, frames / stride, width]."""
        lengths = torch.tensor([len(window) for window in windows])
        return self.encoder(pad_sequence(list(windows), batch_first=True), lengths)[0]

    @torch.inference_mode()
    def states(self, features: np.ndarray) -> np.ndarray:
        """[frames, width]: what the output layer sees."""
        frames, hop = torch.from_numpy(features), _WINDOW - 2 * _OVERLAP
        parts, starts = [torch.zeros(0, self.config.width)], range(0, len(frames), hop)
        for first in range(0, len(starts), _BATCH):
            batch = starts[first : first + _BATCH]
            states = self([frames[max(start - _OVERLAP, 0) : start + hop + _OVERLAP] for start in batch])
            for start, window in zip(batch, states.repeat_interleave(_STRIDE, dim=1), strict=True):
                parts.append(window[min(start, _OVERLAP) :][:hop])
        return torch.cat(parts)[: len(frames)].numpy()

    @torch.inference_mode()
    def inputs(self, features: np.ndarray) -> np.ndarray:
        """For `scorer`: the states, and the log of the softmax's denominator."""
        states = torch.from_numpy(self.states(features))
        return padded(torch.column_stack([states, self.output(states).logsumexp(dim=1)]).numpy())

    def scorer(self, transitions: Scorer) -> Scorer:
        """Scores log P(senone | frame) - log P(senone), a likelihood but for a factor that all share."""
        weight, bias = (
            self.output.weight.detach().numpy(),
            (self.output.bias - self.log_priors).detach().numpy(),
        )
        slopes = padded(np.column_stack([weight, -np.ones(len(weight))]))
        return transitions._replace(offsets=np.arange(len(weight) + 1), biases=bias, slopes=slopes)


def train_network(
    features: Sequence[np.ndarray],
    targets: Sequence[np.ndarray],
    senones: int,
    config: NetworkConfig,
    seed: int,
) -> Network:
    """By cross-entropy; targets[i] holds the senone of each frame of features[i]."""
    rng = np.random.default_rng(seed)
    epochs = [list(_batches([len(frames) for frames in features], rng)) for _ in range(config.epochs)]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = Network(config, features[0].shape[1], senones)
        optimizer = torch.optim.AdamW(
            network.parameters(), config.learning_rate, weight_decay=0.05, fused=True
        )
        steps = sum(map(len, epochs))
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(10 * (step + 1) / steps, 1 - step / steps)
        )
        for epoch, batches in enumerate(epochs, 1):
            total = 0.0
            for batch in batches:
                loss = _loss(
                    network, [features[i][span] for i, span in batch], [targets[i][span] for i, span in batch]
                )
                optimizer.zero_grad()
                loss.backward()
                nn.utils.clip_grad_norm_(network.parameters(), 1.0)
                optimizer.step()
                schedule.step()
                total += loss.item()
            log.info("Network, epoch %d of %d: cross-entropy %.2f.", epoch, len(epochs), total / len(batches))
    counts = 1 + np.bincount(np.concatenate(targets), minlength=senones)
    network.log_priors.copy_(torch.from_numpy(np.log(counts / counts.sum())))
    return network.eval()


def _loss(network: Network, features: Sequence[np.ndarray], targets: Sequence[np.ndarray]) -> Tensor:
    noisy = [torch.from_numpy(frames) + _INPUT_NOISE * torch.randn(frames.shape) for frames in features]
    log_probs = network.output(network(noisy)).log_softmax(dim=-1)
    labels = pad_sequence([torch.from_numpy(frames).long() for frames in targets], True, _PADDING)
    labels = functional.pad(labels, (0, -labels.shape[1] % _STRIDE), value=_PADDING).unflatten(
        1, (-1, _STRIDE)
    )
    return -log_probs.gather(2, labels.clamp(min=0))[labels != _PADDING].mean()


def _batches(lengths: Sequence[int], rng: np.random.Generator) -> Iterator[list[tuple[int, slice]]]:
    """Every utterance cut into windows at a random place, and those of like length put together."""
    windows = []
    for number, length in enumerate(lengths):
        first = -int(rng.integers(_WINDOW)) if length > _WINDOW else 0
        windows += [
            (number, slice(max(start, 0), min(start + _WINDOW, length)))
            for start in range(first, length, _WINDOW)
        ]
    windows.sort(key=lambda window: window[1].stop - window[1].start + rng.random())
    ends = np.cumsum([span.stop - span.start for _, span in windows])
    batches = np.split(np.arange(len(windows)), np.flatnonzero(np.diff(ends // (_BATCH * _WINDOW))) + 1)
    for index in rng.permutation(len(batches)):
        yield [windows[number] for number in batches[index]]
