"""The released import path of `Tokenizer`."""

from e2e.text.tokenizer import Tokenizer

__all__ = ["Tokenizer"]
