"""Sources of live audio for streaming recognition: a file, a pipe or the microphone."""

import logging
import queue
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from e2e.audio.pcm import Pcm
from e2e.audio.reading import stream_audio
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_READ_BYTES = 1 << 14
_BLOCK_SECONDS = 0.1


class Block(NamedTuple):
    """A short block of samples, with its sample rate in Hz."""

    samples: np.ndarray
    rate: int


def from_file(path: Path, rate: int) -> Iterator[Block]:
    """Yield a file's audio in short blocks at `rate`, as fast as they are consumed."""
    size = round(_BLOCK_SECONDS * rate)
    for samples in stream_audio(path, rate):
        yield from (Block(samples[first : first + size], rate) for first in range(0, len(samples), size))


def from_pipe(pipe: Any, rate: int) -> Iterator[Block]:
    """Yield the PCM or WAV audio of a binary pipe. A WAV header's sample rate overrides `rate`."""
    if pipe.isatty():
        raise InputError("Standard input (-) is a terminal. Pipe 16-bit PCM into it, or leave out the -.")
    pcm = Pcm()
    while data := pipe.read1(_READ_BYTES):
        if len(samples := pcm.samples(data)):
            yield Block(samples, pcm.rate or rate)
    if pcm.spare_bytes:
        log.warning(f"The input ended inside a sample or a header. Bytes left out: {pcm.spare_bytes}.")


def from_microphone(rate: int | None) -> Iterator[Block]:
    """Yield the audio of the system's default input device, at its own rate unless `rate` is given."""
    try:
        import sounddevice
    except OSError as error:
        raise _no_microphone(f"{error} (in Debian, install libportaudio2)") from error
    blocks: queue.Queue[np.ndarray] = queue.Queue()  # so that nothing is lost while the model is busy
    try:
        rate = rate or round(sounddevice.query_devices(kind="input")["default_samplerate"])
        with sounddevice.InputStream(
            samplerate=rate,
            channels=1,
            dtype="float32",
            blocksize=round(_BLOCK_SECONDS * rate),
            callback=lambda samples, *_: blocks.put(samples.copy()),
        ) as microphone:
            log.info("Listening. Ctrl-C ends.")
            while microphone.active or not blocks.empty():
                with suppress(queue.Empty):
                    yield Block(blocks.get(timeout=_BLOCK_SECONDS), rate)
    except (sounddevice.PortAudioError, ValueError) as error:
        raise _no_microphone(str(error)) from error
    raise InputError("The microphone has stopped. Is it still plugged in?")


def _no_microphone(cause: str) -> InputError:
    return InputError(
        f"No microphone can be opened: {cause}. Name a file, or pipe PCM into: e2e stream MODEL -"
    )
