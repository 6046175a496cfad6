"""The server: OpenAI's transcription API for files, Vosk's protocol for live audio, and a web page."""

from e2e.serving.access import Access
from e2e.serving.limits import Limits
from e2e.serving.server import serve

__all__ = ["Access", "Limits", "serve"]
