"""The layers that label frames."""

import torch
from torch import Tensor, nn

from e2e.frontend.augment import Augmentation
from e2e.models.encoders.conformer import Conformer
from e2e.models.parts import FrameClassifier


class Projection(FrameClassifier):
    """One linear layer."""

    def __init__(self, memory_size: int, labels: int) -> None:
        super().__init__()
        linear = nn.Linear(memory_size, labels)
        self.weight, self.bias = linear.weight, linear.bias

    def forward(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        return nn.functional.linear(memory, self.weight, self.bias).float().log_softmax(-1), frames


class ConformerCtcHead(FrameClassifier, stored_as="Stack"):
    """A small Conformer over a learnt mix of a frozen encoder's layers."""

    augmentation: Augmentation | None = None
    """Set for training. Cached states never vary, so tempo and masks are applied to them here."""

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
        """
        Args:
            layers: The encoder's output holds the states of so many, side by side.
            subsampling: The blocks work on every second frame. At 1, they label two frames at each.
            direct: Add a linear layer's scores of the last states, so as to start from a pretrained one's.
        """
        super().__init__()
        size, self.subsampling = memory_size // layers, subsampling
        self.mean, self.scale = nn.Buffer(torch.zeros(layers, size)), nn.Buffer(torch.ones(layers, size))
        self.mix = nn.Parameter(torch.zeros(layers))
        self.body = Conformer(size, width, blocks, kernel=9, subsampling=2, expansion=2, attend_every=blocks)
        self.outputs = nn.ModuleList(nn.Linear(width, labels) for _ in range(2 // subsampling))
        self.direct = nn.Linear(size, labels) if direct else None
        for weight in self.outputs.parameters() if direct else ():
            nn.init.zeros_(weight)

    def standardize(self, states: Tensor) -> None:
        """Learn each channel's mean and spread from some `states` [frames, memory_size]."""
        spread, mean = torch.std_mean(states.unflatten(1, self.mean.shape), dim=0, correction=0)
        self.mean.copy_(mean)
        self.scale.copy_(1 / spread.maximum(0.1 * spread.mean()).clamp(min=1e-6))

    def forward(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        augmentation = self.augmentation if self.training else None
        layers, gains = (
            memory.unflatten(2, self.mean.shape).unbind(2),
            self.mix.softmax(0)[:, None] * self.scale,
        )
        mixed, last = -(gains * self.mean).sum(0), layers[-1]
        for states, gain in zip(layers, gains, strict=True):
            mixed = mixed.addcmul(states, gain)
        if augmentation:
            tempo = augmentation.draw_tempo()
            frames = (frames / tempo).ceil().long()
            heard = (torch.arange(int(frames.max()), device=frames.device) * tempo).long()
            heard = heard.clamp(max=memory.shape[1] - 1)
            mixed = augmentation.mask(mixed.index_select(1, heard), frames)
            last = last.index_select(1, heard) if self.direct else last
        states, _ = self.body(mixed, frames)
        logits = torch.stack([output(states) for output in self.outputs], dim=2).flatten(1, 2)
        if self.direct:
            last = last[:, :: self.subsampling]
            logits = logits[:, : last.shape[1]] + self.direct(last)
        return logits.float().log_softmax(-1), (frames - 1) // self.subsampling + 1
