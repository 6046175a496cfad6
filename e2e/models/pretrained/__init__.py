"""The networks of pretrained models. transformers is imported only when one of its own is built."""

from e2e.models.pretrained import whisper, wrapped  # noqa: F401
