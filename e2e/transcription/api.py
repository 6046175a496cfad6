"""What `Recognizer.transcribe` and `Recognizer.transcribe_many` do around the Transcriber."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from e2e.audio.recording import Audio, Recording, open_recording
from e2e.console import show_progress
from e2e.formats.transcript import Transcript
from e2e.recognizers.base import Recognizer
from e2e.recognizers.loading import announced
from e2e.speakers.base import Diarizer
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError

log = logging.getLogger(__name__)


def transcribe_many(
    recognizer: Recognizer,
    audios: Iterable[Audio],
    sample_rate: int | None,
    track: int | None,
    progress: bool,
    on_error: Callable[[InputError], object] | None,
    diarizer: Diarizer | None,
    search_settings: Mapping[str, Any],
) -> Iterator[Transcript]:
    """Check the arguments at once, and return the lazy iterator of `Recognizer.transcribe_many`."""
    if _is_one_recording(audios):
        raise InputError("transcribe_many takes a list of recordings. For a single one, call transcribe.")
    settings = recognizer.settings.updated(**search_settings) if search_settings else None
    with show_progress(progress):
        transcriber = Transcriber(recognizer, settings, diarizer=diarizer)
        announced(transcriber.recognizer)
        if diarizer:
            diarizer.check([])
    recordings = (_open_or_defer(audio, sample_rate, track) for audio in audios)
    results = transcriber.transcribe_many(recordings, on_progress=log.info if progress else None)
    return _transcripts(results, progress, on_error)


def _is_one_recording(audios: Any) -> bool:
    """Return whether a path, a file or mono samples were given where several recordings were expected."""
    is_file = isinstance(audios, str | os.PathLike | bytes | bytearray) or hasattr(audios, "read")
    return is_file or (getattr(audios, "ndim", None) == 1 and "float" in str(audios.dtype))


def _open_or_defer(audio: Audio, sample_rate: int | None, track: int | None) -> Recording:
    """Open a recording. If that fails, return one that raises the error when it is read, in its turn."""
    try:
        return open_recording(audio, sample_rate, track)
    except InputError as error:
        failure = error

    def blocks(rate: int) -> Iterator[np.ndarray]:
        raise failure

    return Recording("audio", blocks)


def _transcripts(
    results: Iterator[Transcript | InputError],
    progress: bool,
    on_error: Callable[[InputError], object] | None,
) -> Iterator[Transcript]:
    while True:
        # The block ends before each yield, so that it does not print what the caller's own code logs.
        with show_progress(progress):
            result = next(results, None)
        if result is None:
            return
        if isinstance(result, Transcript):
            yield result
        elif on_error is None:
            raise result
        else:
            on_error(result)
