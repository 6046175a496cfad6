"""A whole speech model: a frontend, an encoder, and the heads that read it."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from e2e.frontend import kinds, logmel  # noqa: F401  (a stored model's frontend must be defined)
from e2e.frontend.base import Frontend
from e2e.frontend.streaming import StreamingCache
from e2e.models.heads import senones  # noqa: F401  (and so must its heads)
from e2e.models.heads.classifiers import Projection
from e2e.models.parts import Encoder, HeadModule

FRAME_HEAD = "frame_head"
"""The name of an auxiliary head that learns an HMM's state at each frame. Only a hybrid HMM keeps it."""


class Network(nn.Module):
    """A frontend, an encoder and named heads. Each head becomes an attribute."""

    def __init__(self, frontend: Frontend, encoder: Encoder, **heads: HeadModule | None) -> None:
        """The heads go from the simplest to the most accurate. The first runs the greedy search."""
        super().__init__()
        self.frontend, self.encoder = frontend, encoder
        for name, head in heads.items():
            if head is not None:
                self.add_module(name, head)

    @property
    def heads(self) -> dict[str, HeadModule]:
        return {name: head for name, head in list(self.named_children())[2:] if isinstance(head, HeadModule)}

    @property
    def frame_seconds(self) -> float:
        """The frame shift of the encoder's output."""
        return self.frontend.hop_seconds * self.encoder.subsampling

    def forward(
        self, samples: Tensor, lengths: Tensor, chunk: int = 0, approximate: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Map samples [batch, samples] to the encoder's output [batch, frames, size], with its lengths.

        With a `chunk` of frames, the result is what `step` gives for chunks of that size. `approximate`
        allows the shortcuts of `Encoder.approximate`.
        """
        features, frames = self.frontend(samples, lengths)
        features = features.to(next(self.parameters()).dtype)
        if chunk:
            return self.encoder.in_chunks(features, frames, chunk)
        return self.encoder.approximate(features, frames) if approximate else self.encoder(features, frames)

    def step(self, samples: Tensor, past: StreamingCache) -> Tensor:
        """Encode a stream's next chunk [1, samples] into [1, frames, size].

        Only a stream's last chunk may end inside a frame.
        """
        lengths = torch.full((1,), samples.shape[1], device=samples.device)
        return self.encoder.step(*self.frontend.step(samples, lengths, past), past)

    def without(self, *names: str) -> "Network":
        """Return a network of the same modules, without the named heads."""
        heads = {name: head for name, head in self.heads.items() if name not in names}
        return Network(self.frontend, self.encoder, **heads)

    def blueprint(self) -> dict[str, Any]:
        """Return the config from which `from_blueprint` builds the same network, with fresh weights."""
        return {
            "frontend": self.frontend.blueprint(),
            "encoder": self.encoder.blueprint(),
            "heads": {name: head.blueprint() for name, head in self.heads.items()},
        }

    @classmethod
    def from_blueprint(cls, blueprint: dict[str, Any]) -> Self:
        encoder = Encoder.from_blueprint(blueprint["encoder"])
        if "heads" not in blueprint:
            return cls._from_version_1(blueprint, encoder)
        heads = {name: HeadModule.from_blueprint(head) for name, head in blueprint["heads"].items()}
        return cls(Frontend.from_blueprint(blueprint["frontend"]), encoder, **heads)

    @classmethod
    def _from_version_1(cls, blueprint: dict[str, Any], encoder: Encoder) -> Self:
        size = encoder.output_size
        states = blueprint.get("states")
        return cls(
            logmel.LogMel(logmel.FrontendConfig(**blueprint["frontend"])),
            encoder,
            ctc=Projection(size, blueprint["vocabulary"]) if blueprint["ctc"] else None,
            decoder=HeadModule.from_blueprint(blueprint["decoder"]) if blueprint["decoder"] else None,
            frame_head=Projection(size, states) if states else None,
        )
