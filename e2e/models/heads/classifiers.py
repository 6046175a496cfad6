"""CTC heads, which also serve to classify frames into an HMM's states."""

import torch
from torch import Tensor, nn

from e2e.frontend.augment import Augmentation
from e2e.models.encoders.conformer import Conformer
from e2e.models.parts import FrameClassifier


class Projection(FrameClassifier):
    """A head of one linear layer."""

    def __init__(self, memory_size: int, labels: int) -> None:
        super().__init__()
        linear = nn.Linear(memory_size, labels)
        self.weight, self.bias = linear.weight, linear.bias

    def forward(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        return nn.functional.linear(memory, self.weight, self.bias).float().log_softmax(-1), frames


class ConformerCtcHead(FrameClassifier, stored_as="Stack"):
    """A small Conformer CTC head over a learnt weighted sum of a pretrained encoder's layers."""

    augmentation: Augmentation | None = None
    """Set for training. The cached encoder output never varies, so tempo and SpecAugment apply here."""

    def __init__(
        self,
        memory_size: int,
        labels: int,
        layers: int = 1,
        subsampling: int = 2,
        direct: bool = False,
        width: int = 192,
        blocks: int = 3,
    ) -> None:
        """Build the head.

        Args:
            layers: How many layers' hidden states the encoder's output holds, side by side.
            subsampling: 2 gives a label for every second frame. The blocks always run at half the frame rate,
                and with 1 they give two labels at each step.
            direct: Add the scores of a linear layer on the last hidden states, so that the head can start
                out as a pretrained model's own output layer.
        """
        super().__init__()
        self.subsampling = subsampling
        size = memory_size // layers
        self.mean, self.scale = nn.Buffer(torch.zeros(layers, size)), nn.Buffer(torch.ones(layers, size))
        self.mix = nn.Parameter(torch.zeros(layers))
        self.body = Conformer(size, width, blocks, kernel=9, subsampling=2, expansion=2, attend_every=blocks)
        self.outputs = nn.ModuleList(nn.Linear(width, labels) for _ in range(2 // subsampling))
        self.direct = nn.Linear(size, labels) if direct else None
        if direct:
            for weight in self.outputs.parameters():
                nn.init.zeros_(weight)

    def standardize(self, states: Tensor) -> None:
        """Estimate each input channel's mean and standard deviation from `states` [frames, memory_size]."""
        spread, mean = torch.std_mean(states.unflatten(1, self.mean.shape), dim=0, correction=0)
        self.mean.copy_(mean)
        self.scale.copy_(1 / spread.maximum(0.1 * spread.mean()).clamp(min=1e-6))

    def forward(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        augmentation = self.augmentation if self.training else None
        layers = memory.unflatten(2, self.mean.shape).unbind(2)
        gains = self.mix.softmax(0)[:, None] * self.scale
        last = layers[-1]
        mixed = -(gains * self.mean).sum(0)
        for states, gain in zip(layers, gains, strict=True):
            mixed = mixed.addcmul(states, gain)
        if augmentation:
            tempo = augmentation.draw_tempo()
            frames = (frames / tempo).ceil().long()
            source_frames = (torch.arange(int(frames.max()), device=frames.device) * tempo).long()
            source_frames = source_frames.clamp(max=memory.shape[1] - 1)
            mixed = augmentation.mask(mixed.index_select(1, source_frames), frames)
            last = last.index_select(1, source_frames) if self.direct else last
        states, _ = self.body(mixed, frames)
        logits = torch.stack([output(states) for output in self.outputs], dim=2).flatten(1, 2)
        if self.direct:
            last = last[:, :: self.subsampling]
            logits = logits[:, : last.shape[1]] + self.direct(last)
        return logits.float().log_softmax(-1), (frames - 1) // self.subsampling + 1
