"""The server: OpenAI's transcription API for files, Vosk's protocol for live audio, and a web page."""

from e2e.serving.limits import Limits
from e2e.serving.server import serve
from e2e.web.access import Access

__all__ = ["Access", "Limits", "serve"]
