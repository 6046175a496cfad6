"""The released import path of `Normalizer`."""

from e2e.text.normalizer import Normalizer

__all__ = ["Normalizer"]
