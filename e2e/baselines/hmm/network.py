"""A small Conformer that classifies a GMM system's frames into its senones.

It serves the tandem system, and the hybrid of a small corpus. The hybrid of a larger one is in `hybrid`.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from e2e.baselines.hmm.config import HybridConfig
from e2e.baselines.hmm.gmm import SenoneScorer, pad_to_lanes
from e2e.frontend.padding import pad
from e2e.models.encoders.conformer import Conformer
from e2e.runtime import AUTO, Runtime
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_SUBSAMPLING = 2  # input frames for each output frame
_WINDOW_FRAMES = 128  # the network sees an utterance in windows of this length
_CONTEXT_FRAMES = 24  # in recognition, this much at each end of a window serves only as context
_WINDOWS_PER_BATCH = 16
_INPUT_NOISE_STD = 0.8  # added in training; the features have variance 1 within a senone
_PADDING_LABEL = -1
_WEIGHT_DECAY = 0.05
_MAX_GRADIENT_NORM = 1.0


@dataclass(frozen=True)
class ConformerSettings:
    """A `HybridConfig` with the Conformer's defaults filled in. Model files store these fields."""

    width: int = 96
    blocks: int = 3
    epochs: int = 12
    learning_rate: float = 3e-3
    dropout: float = 0.1

    @classmethod
    def of(cls, config: HybridConfig) -> "ConformerSettings":
        given = {field.name: getattr(config, field.name) for field in fields(cls)}
        return cls(**{name: value for name, value in given.items() if value is not None})


class SenoneClassifier(nn.Module):
    """A Conformer with a softmax over senones. `log_priors` holds the senones' log prior probabilities."""

    log_priors: Tensor

    def __init__(self, config: ConformerSettings, dims: int, senones: int) -> None:
        super().__init__()
        self.config = config
        self.encoder = Conformer(
            dims,
            config.width,
            config.blocks,
            kernel=7,
            subsampling=_SUBSAMPLING,
            dropout=config.dropout,
            expansion=2,
        )
        self.output = nn.Linear(config.width, senones)
        self.register_buffer("log_priors", torch.zeros(senones))

    @classmethod
    def restored(
        cls, config: Mapping[str, Any], dims: int, senones: int, arrays: Mapping[str, np.ndarray]
    ) -> "SenoneClassifier":
        """Rebuild a network from its stored config and the weights that `arrays` returned."""
        with torch.device("meta"):
            network = cls(ConformerSettings.of(HybridConfig(**config)), dims, senones)
        network.load_state_dict(
            {name: torch.from_numpy(array) for name, array in arrays.items()}, assign=True
        )
        return network.eval()

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: tensor.numpy() for name, tensor in self.state_dict().items()}

    def forward(self, windows: Sequence[Tensor]) -> Tensor:
        """Return the encoder's output [windows, subsampled frames, width]."""
        return self.encoder(*(each.to(self.log_priors.device) for each in pad(windows)))[0]

    @torch.inference_mode()
    def states(self, features: np.ndarray) -> np.ndarray:
        """Return the last hidden layer [frames, width] at the input frame rate, from overlapping windows."""
        frames = torch.from_numpy(features)
        hop = _WINDOW_FRAMES - 2 * _CONTEXT_FRAMES
        parts = [torch.zeros(0, self.config.width)]
        starts = range(0, len(frames), hop)
        for first in range(0, len(starts), _WINDOWS_PER_BATCH):
            batch = starts[first : first + _WINDOWS_PER_BATCH]
            states = self(
                [frames[max(start - _CONTEXT_FRAMES, 0) : start + hop + _CONTEXT_FRAMES] for start in batch]
            )
            for start, window in zip(batch, states.repeat_interleave(_SUBSAMPLING, dim=1), strict=True):
                parts.append(window[min(start, _CONTEXT_FRAMES) :][:hop])
        return torch.cat(parts)[: len(frames)].numpy()

    @torch.inference_mode()
    def inputs(self, features: np.ndarray) -> np.ndarray:
        """Return what `scorer` takes: each frame's hidden state and the log of its softmax denominator."""
        states = torch.from_numpy(self.states(features))
        return pad_to_lanes(torch.column_stack([states, self.output(states).logsumexp(dim=1)]).numpy())

    def scorer(self, transitions: SenoneScorer) -> SenoneScorer:
        """Return a scorer of scaled likelihoods, log P(senone | frame) - log P(senone).

        The transition probabilities are taken from `transitions`.
        """
        biases, slopes = softmax_scorer_weights(self.output, self.log_priors)
        return transitions._replace(offsets=np.arange(len(biases) + 1), biases=biases, slopes=slopes)


def softmax_scorer_weights(output: nn.Linear, log_priors: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the biases and slopes of a `SenoneScorer` that reads [hidden state, log softmax denominator]."""
    weight = output.weight.detach().numpy()
    slopes = pad_to_lanes(np.column_stack([weight, -np.ones(len(weight))]))
    return (output.bias - log_priors).detach().numpy(), slopes


def train_network(
    features: Sequence[np.ndarray],
    targets: Sequence[np.ndarray],
    senones: int,
    config: ConformerSettings,
    seed: int,
    runtime: Runtime = Runtime(),
) -> SenoneClassifier:
    """Train by frame-level cross-entropy. targets[i] holds the senone of each frame of features[i].

    The network is trained on the runtime's device, and returned on the CPU, where the search runs.
    """
    runtime = training_runtime(runtime)
    if runtime.precision == AUTO:
        runtime = runtime.with_precision("float32")  # the network is small
    device = runtime.torch_device()
    log.info("Training the network %s.", runtime.describe())
    rng = np.random.default_rng(seed)
    epochs = [list(_batches([len(frames) for frames in features], rng)) for _ in range(config.epochs)]
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.manual_seed(seed)
        network = SenoneClassifier(config, features[0].shape[1], senones).to(device)
        optimizer = torch.optim.AdamW(
            network.parameters(),
            config.learning_rate,
            weight_decay=_WEIGHT_DECAY,
            fused=device.type in ("cpu", "cuda"),
        )
        steps = sum(map(len, epochs))
        # The learning rate rises over about the first tenth of the steps, then falls linearly to 0.
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(10 * (step + 1) / steps, 1 - step / steps)
        )
        for epoch, batches in enumerate(epochs, 1):
            total = 0.0
            for batch in batches:
                windows = [features[i][span] for i, span in batch]
                with torch.autocast(device.type, torch.bfloat16, enabled=runtime.precision == "bfloat16"):
                    loss = _loss(network, windows, [targets[i][span] for i, span in batch])
                optimizer.zero_grad()
                loss.backward()
                nn.utils.clip_grad_norm_(network.parameters(), _MAX_GRADIENT_NORM)
                optimizer.step()
                schedule.step()
                total += loss.item()
            log.info("Network, epoch %d of %d: cross-entropy %.2f.", epoch, len(epochs), total / len(batches))
    counts = 1 + np.bincount(np.concatenate(targets), minlength=senones)
    network.cpu().log_priors.copy_(torch.from_numpy(np.log(counts / counts.sum())))
    return network.eval()


def training_runtime(runtime: Runtime) -> Runtime:
    """Return the runtime with its device decided, or raise InputError if training cannot use it."""
    if runtime.precision not in (AUTO, "float32", "bfloat16"):
        raise InputError(
            f"An HMM's network is trained in float32 or bfloat16, not in {runtime.precision}. "
            "Use --precision auto."
        )
    return runtime.checked()


def _loss(network: SenoneClassifier, features: Sequence[np.ndarray], targets: Sequence[np.ndarray]) -> Tensor:
    """Return the mean cross-entropy. Each output frame predicts the labels of all its input frames."""
    noisy = [torch.from_numpy(frames) + _INPUT_NOISE_STD * torch.randn(frames.shape) for frames in features]
    log_probs = network.output(network(noisy)).float().log_softmax(dim=-1)
    labels = pad_sequence([torch.from_numpy(frames).long() for frames in targets], True, _PADDING_LABEL)
    labels = functional.pad(labels, (0, -labels.shape[1] % _SUBSAMPLING), value=_PADDING_LABEL).unflatten(
        1, (-1, _SUBSAMPLING)
    )
    labels = labels.to(log_probs.device)
    return -log_probs.gather(2, labels.clamp(min=0))[labels != _PADDING_LABEL].mean()


def _batches(lengths: Sequence[int], rng: np.random.Generator) -> Iterator[list[tuple[int, slice]]]:
    """Yield one epoch's batches of (utterance, frames): windows at a random offset, bucketed by length."""
    windows = []
    for number, length in enumerate(lengths):
        first = -int(rng.integers(_WINDOW_FRAMES)) if length > _WINDOW_FRAMES else 0
        windows += [
            (number, slice(max(start, 0), min(start + _WINDOW_FRAMES, length)))
            for start in range(first, length, _WINDOW_FRAMES)
        ]
    windows.sort(key=lambda window: window[1].stop - window[1].start + rng.random())
    ends = np.cumsum([span.stop - span.start for _, span in windows])
    batches = np.split(
        np.arange(len(windows)), np.flatnonzero(np.diff(ends // (_WINDOWS_PER_BATCH * _WINDOW_FRAMES))) + 1
    )
    for index in rng.permutation(len(batches)):
        yield [windows[number] for number in batches[index]]
