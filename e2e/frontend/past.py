"""The released name and import path of `StreamingCache`, which a streaming encoder takes."""

from e2e.frontend.streaming import StreamingCache as Past

__all__ = ["Past"]
