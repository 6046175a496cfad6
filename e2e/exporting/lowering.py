"""Operations that ONNX lacks, in terms of those that it has. The networks are traced as they are written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from e2e.recognizers.backends.torch.overrides import Rules


@dataclass(frozen=True)
class _Complex:
    """As much of a complex tensor as rotary positions and spectra need."""

    real: Tensor
    imag: Tensor

    @classmethod
    def __torch_function__(cls, *_: Any) -> Any:
        """Lets torch's functions take it, and so hand it to a rule."""
        return NotImplemented

    def __mul__(self, other: "_Complex") -> "_Complex":
        return _Complex(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )

    def __getitem__(self, index: Any) -> "_Complex":
        return _Complex(self.real[index], self.imag[index])

    @property
    def T(self) -> "_Complex":
        return _Complex(self.real.t(), self.imag.t())


def _unfold(values: Tensor, axis: int, size: int, step: int) -> Tensor:
    axis, last = axis % values.dim(), values.dim()
    places = torch.arange(0, values.shape[axis] - size + 1, step)[:, None] + torch.arange(size)
    windows = values[(slice(None),) * axis + (places,)]
    return windows.permute(*range(axis + 1), *range(axis + 2, last + 1), axis + 1)


def _rfft(frames: Tensor, size: int) -> _Complex:
    """Compute the DFT as a matrix product, which ONNX Runtime does several times faster than its own DFT."""
    turns = torch.arange(int(frames.shape[-1]))[:, None] * torch.arange(size // 2 + 1) % size
    angles = turns.float() * (-2 * math.pi / size)
    return _Complex(frames @ angles.cos(), frames @ angles.sin())


def _stft(clip: Tensor, size: int, hop_length: int, window: Tensor, **_: Any) -> _Complex:
    centred = functional.pad(clip[None], (size // 2, size // 2), "reflect")[0]
    return _rfft(_unfold(centred, 0, size, hop_length) * window, size).T


def _unflatten(values: Tensor, axis: int, sizes: Sequence[Any]) -> Tensor:
    """Unflatten by a reshape. The exporter's own rule would fix the sizes at the example's."""
    axis %= values.dim()
    return values.reshape(*values.shape[:axis], *sizes, *values.shape[axis + 1 :])


def _tensor(data: Any, **options: Any) -> Tensor:
    """Build a tensor from a list of sizes, which in a trace are tensors themselves."""
    is_traced = isinstance(data, list) and data and all(isinstance(each, Tensor) for each in data)
    return torch.stack(data) if is_traced else torch.tensor(data, **options)


def _pad_one(sequences: Sequence[Tensor], *_: Any) -> Tensor:
    """Pad a batch of one, which is all that an exported encoder takes."""
    (only,) = sequences
    return only[None]


PORTABLE: Rules = {
    torch.polar: lambda size, angle: _Complex(size * angle.cos(), size * angle.sin()),
    torch.view_as_complex: lambda pairs: _Complex(pairs[..., 0], pairs[..., 1]),
    torch.view_as_real: lambda values: torch.stack([values.real, values.imag], dim=-1),
    torch.fft.rfft: _rfft,
    torch.stft: _stft,
    torch.tensor: _tensor,
    torch._C._nn.pad_sequence: _pad_one,
    Tensor.unfold: _unfold,
    Tensor.unflatten: _unflatten,
    Tensor.tolist: lambda lengths: [lengths[row] for row in range(len(lengths))],
    Tensor.mT.__get__: lambda values: values.transpose(-1, -2),  # type: ignore[attr-defined]
}
