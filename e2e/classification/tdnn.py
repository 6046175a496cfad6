"""The small network that is trained from scratch: a time-delay network, as for x-vectors (Snyder, 2018)."""

import torch
from torch import Tensor, nn

from e2e.frontend.logmel import LogMel
from e2e.frontend.padding import valid_mask
from e2e.models.parts import Encoder

VARIANCE_FLOOR = 1e-5
_RELATIVE_FLOOR = 1e-6  # 60 dB below a clip's peak
_TYPICAL_MEAN = -9.0  # of log-Mel energies relative to the peak, in nats
_TYPICAL_STD = 3.0
# The kernel size, stride and dilation of each layer. Together they see about 0.6 s.
_LAYERS = ((5, 2, 1), (3, 1, 1), (3, 2, 1), (3, 1, 2), (3, 1, 3))


class PeakNormalizedLogMel(LogMel):
    """Log-Mel energies relative to the clip's peak.

    Mean normalisation would remove the long-term spectrum, which says much about the speaker and the emotion.
    """

    @torch.no_grad()
    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        hop = self._perturbed_hop()
        size = len(self.window)
        samples = nn.functional.pad(samples, (0, max(0, size - samples.shape[1])))
        frames = (lengths - size).clamp(min=0) // hop + 1
        energies = self._mel_energies(samples, frames, hop)
        valid = valid_mask(frames, energies.shape[1])[..., None]
        peak = (energies * valid).amax((1, 2), keepdim=True).clamp(min=1e-20)
        features = ((energies / peak + _RELATIVE_FLOOR).log() - _TYPICAL_MEAN) / _TYPICAL_STD
        return self._spec_augment(features * valid, frames), frames


class TdnnEncoder(Encoder):
    """Dilated convolutions over time, each with batch normalisation. Those without a stride are residual."""

    subsampling = 4

    def __init__(self, input_size: int, width: int = 128) -> None:
        super().__init__()
        self.output_size = width
        self.convolutions = nn.ModuleList(
            nn.Conv1d(
                width if number else input_size, width, kernel, stride, dilation * (kernel // 2), dilation
            )
            for number, (kernel, stride, dilation) in enumerate(_LAYERS)
        )
        self.norms = nn.ModuleList(nn.BatchNorm1d(width) for _ in _LAYERS)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        states = features
        for convolution, norm, (_, stride, _) in zip(self.convolutions, self.norms, _LAYERS, strict=True):
            convolved = convolution(states.mT).mT
            lengths = (lengths - 1) // stride + 1
            valid = valid_mask(lengths, convolved.shape[1])
            output = torch.zeros_like(convolved)
            output[valid] = norm(convolved[valid]).relu()  # padding must not count in the batch's statistics
            states = states + output if stride == 1 else output
        return states, lengths


def statistics_pooling(memory: Tensor, frames: Tensor) -> Tensor:
    """Map [batch, frames, size], zero where padded, to its mean and standard deviation, [batch, 2 * size]."""
    mean = memory.sum(1) / frames[:, None]
    variance = (memory.square().sum(1) / frames[:, None] - mean.square()).clamp(min=0)
    return torch.cat([mean, (variance + VARIANCE_FLOOR).sqrt()], dim=1)
