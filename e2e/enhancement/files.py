"""Enhancing a recording from file to file."""

import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import soundfile

from e2e.audio.decoders import open_decoder
from e2e.audio.recording import open_recording
from e2e.enhancement.enhancer import Enhancer
from e2e.outputs import kinds
from e2e.outputs.guard import check_output
from lm.support.atomic import atomic_path
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_SIGNATURE = "e2e enhance"  # starts the comment of each file that is written, by which it may be replaced
_FORMATS = {".wav": "WAV", ".flac": "FLAC"}
_DEEP_SUBTYPES = ("PCM_24", "PCM_32", "FLOAT", "DOUBLE")
_MAX_FLAC_CHANNELS = 8
_MAX_WAV_BYTES = 4e9
_PROGRESS_INTERVAL_SECONDS = 15


def enhance_file(
    paths: Sequence[Path], methods: str, out: Path, track: int | None = None, overwrite: bool = False
) -> str:
    """Enhance the recording whose channels are in `paths`, and return a line that says what was written.

    The output has the first file's sample rate and length, and 24 bits if that has more than 16.
    """
    _check_destination(out, paths, overwrite)
    enhancer = Enhancer.parse(methods)
    if len(paths) > 1 and not enhancer.beamformer:
        raise InputError(
            f"Several files are taken for the microphones of one recording, but {methods} is no beamformer. "
            "Enhance each file by itself, or use --method mvdr."
        )
    microphones = [channel for path in paths for channel in open_recording(path, track=track).channels()]
    with open_decoder(paths[0], track) as decoder:
        rate = decoder.rate
        seconds = decoder.estimated_seconds
    channels = 1 if enhancer.beamformer else len(microphones)
    bits = 24 if _header(paths[0])[0] in _DEEP_SUBTYPES else 16
    format = _FORMATS[out.suffix.lower()]
    if format == "FLAC" and channels > _MAX_FLAC_CHANNELS:
        raise InputError(
            f"{out}: FLAC holds {_MAX_FLAC_CHANNELS} channels, not {channels}. Name a .wav file."
        )
    if format == "WAV" and seconds * rate * channels * bits / 8 > _MAX_WAV_BYTES:
        format = "RF64"
    last_report = time.monotonic()
    with (
        atomic_path(out) as temporary,
        soundfile.SoundFile(temporary, "w", rate, channels, f"PCM_{bits}", format=format) as file,
    ):
        file.comment = f"{_SIGNATURE} --method {','.join(enhancer.methods)}"
        for block in enhancer.stream(microphones, rate, str(paths[0])):
            file.write(block.T)
            if time.monotonic() - last_report > _PROGRESS_INTERVAL_SECONDS:
                last_report = time.monotonic()
                log.info(f"Enhanced {file.frames / rate / 60:.1f} of {seconds / 60:.1f} minutes.")
        if not file.frames:
            raise InputError(f"{paths[0]}: holds no samples. Export it again.")
        return f"{out}: {file.frames / rate:.1f} s, {channels} channel{'s' * (channels > 1)}, {rate} Hz"


def _check_destination(out: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    check_output(out, kinds.MEDIA, inputs)
    if out.suffix.lower() not in _FORMATS:
        raise InputError(f"{out}: enhanced audio is written without loss. Name a .wav or a .flac file.")
    if out.is_file() and out.stat().st_size and not (overwrite or _header(out)[1].startswith(_SIGNATURE)):
        raise InputError(
            f"{out}: is a recording that this command did not write. Name another file, or add --overwrite "
            "to replace it."
        )


def _header(path: Path) -> tuple[str, str]:
    """Return a file's type of samples and its comment. Both are empty if libsndfile cannot read it."""
    with suppress(soundfile.SoundFileError), path.open("rb") as stream, soundfile.SoundFile(stream) as file:
        return file.subtype, file.comment
    return "", ""
