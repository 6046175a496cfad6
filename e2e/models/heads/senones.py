"""The output layers of a hybrid HMM."""

from torch import Tensor, nn

from e2e.models.parts import FrameClassifier


class SenoneHead(FrameClassifier):
    """A softmax over an HMM's senones, behind a linear bottleneck.

    It gives `upsampling` output frames for each frame of the encoder, so that the encoder may run at a lower
    frame rate than the shortest phones allow an HMM.
    """

    def __init__(self, memory_size: int, labels: int, upsampling: int = 1, bottleneck: int = 128) -> None:
        super().__init__()
        self.upsampling = upsampling
        self.reduce = nn.Linear(memory_size, upsampling * bottleneck)
        self.output = nn.Linear(bottleneck, labels)

    def bottleneck(self, memory: Tensor) -> Tensor:
        """Map [batch, frames, size] to the input of `output`, [batch, upsampling * frames, bottleneck]."""
        return self.reduce(memory).unflatten(2, (self.upsampling, -1)).flatten(1, 2)

    def forward(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        return self.output(self.bottleneck(memory)).float().log_softmax(-1), frames * self.upsampling
