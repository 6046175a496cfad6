"""The two ways to learn a classifier: a linear layer on a frozen encoder, and a TDNN from scratch."""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
import torch
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from torch import nn

from e2e.audio.reading import audio_info, stream_audio
from e2e.classification.model import Classifier, pooled_statistics, refuse_empty
from e2e.classification.tdnn import PeakNormalizedLogMel, TdnnEncoder, statistics_pooling
from e2e.data.manifest import Utterance
from e2e.evaluation.progress import ProgressLogger
from e2e.families.registry import family_of
from e2e.frontend.augment import Augmentation
from e2e.frontend.logmel import FrontendConfig
from e2e.frontend.padding import pad
from e2e.models.encoders.layerwise import LayerwiseEncoder
from e2e.models.network import Network
from e2e.recognizers.backends.torch.placement import choose_precision
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.loading import open_model
from e2e.recognizers.runs import locate, locate_network
from e2e.runtime import Runtime
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_MAX_POOLED_LAYERS = 6
_PADDING_SECONDS = 0.1  # of silence after a clip, where the model would pad it to 30 s
_RIDGE_PER_FEATURE = 0.1  # the L2 penalty, for features of unit variance

_MAX_SAMPLE_RATE = 16000
_BATCH_SIZE = 32
_CROP_SECONDS = 2.0
_DEFAULT_EPOCHS = 15
_MIN_DEFAULT_STEPS = 400
_LEARNING_RATE = 5e-3
_WEIGHT_DECAY = 0.05
_DROPOUT = 0.2
_LABEL_SMOOTHING = 0.1
_AUGMENTATION = Augmentation(tempo=0.15, warp=0.05, noise=0.3, band_width=0.15, time_width=8)


class Learner(Protocol):
    """Trains classifiers on subsets of one list of clips, which are given by their positions in it."""

    def train(self, positions: np.ndarray, targets: np.ndarray, labels: list[str]) -> Classifier:
        """Return a classifier for these clips. Each of `targets` is an index into `labels`."""

    def logits(self, classifier: Classifier, positions: np.ndarray) -> np.ndarray:
        """Return the logits [positions, labels] of a classifier that `train` returned."""


class LinearProbe:
    """Ridge regression on the pooled layers of a frozen encoder, which runs only once for each clip."""

    def __init__(self, model: str, utterances: Sequence[Utterance], runtime: Runtime) -> None:
        self._network = _frozen_encoder(model)
        log.info(f"Encoding {len(utterances):,} clips {choose_precision(self._network, runtime).describe()}.")
        clips = (_blocks(utterance, self._network.frontend.sample_rate) for utterance in utterances)
        self._statistics = np.empty((len(utterances), 2 * self._network.encoder.output_size), np.float32)
        progress = ProgressLogger()
        for position, statistics in enumerate(pooled_statistics(self._network, clips, runtime)):
            self._statistics[position] = statistics
            progress(f"Encoded {position + 1:,} of {len(utterances):,} clips.")

    def train(self, positions: np.ndarray, targets: np.ndarray, labels: list[str]) -> Classifier:
        scaler = StandardScaler(copy=False)
        features = scaler.fit_transform(self._statistics[positions])
        ridge = Ridge(alpha=_RIDGE_PER_FEATURE * features.shape[1], copy_X=False)
        one_hot = np.eye(len(labels), dtype=np.float32)[targets]
        ridge.fit(features, one_hot, compute_sample_weight("balanced", targets))
        weight = ridge.coef_ / scaler.scale_
        bias = ridge.intercept_ - weight @ scaler.mean_
        return Classifier(self._network, labels, weight.astype(np.float32), bias.astype(np.float32))

    def logits(self, classifier: Classifier, positions: np.ndarray) -> np.ndarray:
        return classifier.logits(self._statistics[positions])


class TdnnTrainer:
    """Trains a TDNN from scratch on random crops of the clips, which it keeps in memory."""

    def __init__(
        self, utterances: Sequence[Utterance], runtime: Runtime, epochs: int | None, seed: int
    ) -> None:
        self._runtime = runtime.checked()
        self._epochs = epochs
        self._seed = seed
        rates = (audio_info(audio).sample_rate for audio in {utterance.audio for utterance in utterances})
        self._rate = min(_MAX_SAMPLE_RATE, *rates)  # so that no class is known by its bandwidth
        self._clips = [np.concatenate([*_blocks(each, self._rate)]) for each in utterances]

    def train(self, positions: np.ndarray, targets: np.ndarray, labels: list[str]) -> Classifier:
        device = self._runtime.torch_device()
        batches_per_epoch = math.ceil(len(positions) / _BATCH_SIZE)
        epochs = self._epochs or max(_DEFAULT_EPOCHS, math.ceil(_MIN_DEFAULT_STEPS / batches_per_epoch))
        log.info(
            f"Training on {len(positions):,} clips for {epochs} epochs on {self._runtime.describe_device()}."
        )
        torch.manual_seed(self._seed)
        random = np.random.default_rng(self._seed)
        frontend = PeakNormalizedLogMel(FrontendConfig(self._rate), _AUGMENTATION)
        network = Network(frontend, TdnnEncoder(frontend.output_size)).to(device)
        output = nn.Linear(2 * network.encoder.output_size, len(labels)).to(device)
        optimizer = torch.optim.AdamW(
            [*network.parameters(), *output.parameters()], weight_decay=_WEIGHT_DECAY
        )
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, _LEARNING_RATE, epochs * batches_per_epoch + 1
        )
        weights = torch.tensor(compute_sample_weight("balanced", targets), dtype=torch.float32, device=device)
        progress = ProgressLogger()
        for epoch in range(1, epochs + 1):
            losses = []
            for batch in np.array_split(random.permutation(len(positions)), batches_per_epoch):
                samples, lengths = pad([self._crop(position, random) for position in positions[batch]])
                pooled = statistics_pooling(*network(samples.to(device), lengths.to(device)))
                logits = output(nn.functional.dropout(pooled, _DROPOUT))
                wanted = torch.as_tensor(targets[batch], device=device)
                each = nn.functional.cross_entropy(
                    logits, wanted, reduction="none", label_smoothing=_LABEL_SMOOTHING
                )
                loss = (each * weights[batch]).mean()
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
                schedule.step()
                losses.append(loss.item())
            progress(f"Epoch {epoch} of {epochs}: the training loss is {np.mean(losses):.3f}.")
        weight, bias = (value.detach().cpu().numpy() for value in (output.weight, output.bias))
        return Classifier(network.eval(), labels, weight, bias)

    def logits(self, classifier: Classifier, positions: np.ndarray) -> np.ndarray:
        clips = ([self._clips[position]] for position in positions)
        return classifier.logits(np.stack([*pooled_statistics(classifier.network, clips, self._runtime)]))

    def _crop(self, position: int, random: np.random.Generator) -> np.ndarray:
        size = round(_CROP_SECONDS * self._rate)
        start = random.integers(max(len(self._clips[position]) - size, 0) + 1)
        return self._clips[position][start : start + size]


def _frozen_encoder(model: str) -> Network:
    """Return a model's frontend and encoder, which outputs several evenly spaced layers if it can."""
    recognizer = open_model((locate_network(model, None) or locate(model))[0])
    if not isinstance(recognizer, TorchRecognizer):
        raise InputError(
            f"--from {model}: is an export or a classic baseline, which has no encoder to learn from. "
            "Try --from openai/whisper-base."
        )
    encoder = recognizer.network.encoder
    if isinstance(encoder, LayerwiseEncoder):
        stacks = (module for module in encoder.modules() if isinstance(module, nn.ModuleList))
        depth = len(max(stacks, key=lambda stack: sum(weight.numel() for weight in stack.parameters())))
        layers = {math.ceil(depth * step / _MAX_POOLED_LAYERS) for step in range(1, _MAX_POOLED_LAYERS)}
        encoder.amend(taps=sorted(layers - {depth}))
    frontend = family_of(recognizer).frontend_for_adaptation(recognizer.network.frontend, _PADDING_SECONDS)
    return Network(frontend, encoder).eval()


def _blocks(utterance: Utterance, rate: int) -> Iterator[np.ndarray]:
    blocks = stream_audio(utterance.audio, rate, utterance.offset, utterance.duration, utterance.channel)
    return refuse_empty(blocks, utterance.audio)
