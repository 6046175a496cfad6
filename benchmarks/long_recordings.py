"""Long recordings: e2e beside both of faster-whisper's pipelines in int8, each in a process of its own.

    python -m benchmarks.long_recordings libri/test.jsonl
    python -m benchmarks.long_recordings libri/dev.jsonl --model MODEL --systems e2e e2e-energy

The recordings are built from the manifest's read speech, the corpus `noise` and the hold music of Debian's
asterisk-moh-opsound-wav. Texts are scored after Whisper's English normaliser. The time is from samples to
text, without loading. It includes word times for e2e, and not for faster-whisper.
"""

import argparse
import os
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from rapidfuzz.distance import Levenshtein

from benchmarks.whisper import convert, in_own_process
from e2e.audio.reading import read_audio
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest

RATE = 16000
CHAPTER_SECONDS = 300
PROGRAMME_SECONDS = 360
NO_SPEECH_SECONDS = 180
MUSIC_SECONDS = 12
TURN_SECONDS = 10
SPEECH_RMS = 0.08
SOFT_READER_DB = -20
MUSIC_UNDER_SPEECH_DB = -12
BACKGROUND_DB = -45


@dataclass(frozen=True)
class LongRecording:
    samples: np.ndarray
    text: str


def at_level(samples, decibels=0):
    """Return the samples at a level relative to that of the louder reader."""
    return samples * (SPEECH_RMS * 10 ** (decibels / 20) / (samples.std() + 1e-9))


class Sources:
    """Readers, music and noises, drawn in an order that the seed fixes."""

    def __init__(self, manifest, corpora, music, seed):
        self.rng = np.random.default_rng(seed)
        by_speaker = defaultdict(list)
        for row in sorted(read_manifest(manifest), key=lambda row: row.id):
            by_speaker[row.speaker].append(row)
        self._readers = [iter(by_speaker[name]) for name in self.rng.permutation(sorted(by_speaker))]
        self._tunes = [read_audio(path, RATE) for path in sorted(music.glob("*.wav"))]
        self._noises = sorted((corpora / "noise").glob("*/*"))
        if not (self._tunes and self._noises):
            raise SystemExit(f"This needs music in {music}, and noises in {corpora / 'noise'}.")

    def turn(self, reader, seconds):
        """Return a reader's next clips, joined, until they last `seconds` or run out."""
        parts, texts = [np.zeros(0, np.float32)], []
        while sum(map(len, parts)) < seconds * RATE and (row := next(self._readers[reader], None)):
            parts.append(read_clip(row, RATE).samples)
            texts.append(row.text)
        return np.concatenate(parts), " ".join(texts)

    def music(self, length):
        tune = self._tunes[self.rng.integers(len(self._tunes))]
        start = self.rng.integers(len(tune) - length)
        return tune[start : start + length]

    def noise(self):
        return read_audio(self._noises[self.rng.integers(len(self._noises))], RATE)


def chapter(sources):
    """Two readers' consecutive clips, joined."""
    parts, texts = zip(*(sources.turn(reader, CHAPTER_SECONDS / 2) for reader in (0, 1)), strict=True)
    return LongRecording(np.concatenate(parts), " ".join(texts))


def programme(sources):
    """A loud and a soft reader in turns, over faint noise.

    One pair of turns in three follows music, one follows noises, and one has music under the loud reader.
    """
    parts, texts = [], []
    while sum(map(len, parts)) < PROGRAMME_SECONDS * RATE:
        (loud, loud_text), (soft, soft_text) = (sources.turn(reader, TURN_SECONDS) for reader in (2, 3))
        loud = at_level(loud)
        kind = len(texts) % 3
        if kind == 0:
            parts.append(at_level(sources.music(MUSIC_SECONDS * RATE)))
        elif kind == 1:
            parts += [at_level(sources.noise()), at_level(sources.noise())]
        else:
            loud = loud + at_level(sources.music(len(loud)), MUSIC_UNDER_SPEECH_DB)
        parts += [loud, at_level(soft, SOFT_READER_DB)]
        texts.append(f"{loud_text} {soft_text}")
    samples = np.concatenate(parts)
    background = at_level(sources.rng.normal(size=len(samples)), BACKGROUND_DB)
    return LongRecording((samples + background).astype(np.float32), " ".join(texts))


def no_speech(sources):
    """Hold music and noises in turns."""
    parts = []
    while sum(map(len, parts)) < NO_SPEECH_SECONDS * RATE:
        parts += [sources.music(MUSIC_SECONDS * RATE), sources.noise(), sources.noise()]
    samples = np.concatenate([at_level(part) for part in parts])
    return LongRecording(samples[: NO_SPEECH_SECONDS * RATE].astype(np.float32), "")


def build_recordings(manifest, corpora, music, seed):
    sources = Sources(manifest, corpora, music, seed)
    return {"chapter": chapter(sources), "programme": programme(sources), "no speech": no_speech(sources)}


def ours(args, converted, vad="neural"):
    import torch

    import e2e

    torch.set_num_threads(args.threads)
    model = e2e.load(args.model or args.base, vad=vad)
    return lambda samples: model.transcribe(samples, RATE).text


def faster_whisper(args, converted, is_batched=False):
    from faster_whisper import BatchedInferencePipeline, WhisperModel

    model = WhisperModel(converted, "cpu", compute_type="int8", cpu_threads=args.threads)
    pipeline = BatchedInferencePipeline(model) if is_batched else model
    return lambda samples: "".join(
        segment.text for segment in pipeline.transcribe(samples, language="en", vad_filter=True)[0]
    )


SYSTEMS = {
    "e2e": ours,
    "e2e-energy": partial(ours, vad="energy"),
    "faster-whisper": faster_whisper,
    "faster-whisper-batched": partial(faster_whisper, is_batched=True),
}


def measure(system, args, converted, recordings):
    """Return a system's text, seconds and CPU seconds for each recording."""
    transcribe = SYSTEMS[system](args, converted)
    transcribe(recordings["chapter"].samples[: 3 * RATE])
    results = []
    for recording in recordings.values():
        start, cpu_start = time.perf_counter(), time.process_time()
        text = transcribe(recording.samples)
        results.append((text, time.perf_counter() - start, time.process_time() - cpu_start))
    return results


def errors(reference, text):
    """Return the WER as text, or the number of words where nothing is said."""
    from transformers.models.whisper.english_normalizer import EnglishTextNormalizer

    said, written = (EnglishTextNormalizer({})(each).split() for each in (reference, text))
    return f"{Levenshtein.distance(said, written) / len(said):.2%}" if said else f"{len(text.split())} words"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("manifest", help="read English by at least four speakers")
    parser.add_argument("--base", default="openai/whisper-base")
    parser.add_argument("--model", help="what e2e runs, if that is not the base model")
    parser.add_argument("--corpora", type=Path, default=os.environ.get("E2E_CORPORA", "corpora"))
    parser.add_argument("--music", type=Path, default=Path("/usr/share/asterisk/moh"))
    parser.add_argument(
        "--systems", nargs="+", choices=SYSTEMS, default=["e2e", "faster-whisper", "faster-whisper-batched"]
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    recordings = build_recordings(args.manifest, args.corpora, args.music, args.seed)
    titles = (f"{name}, {len(each.samples) / RATE:.0f} s" for name, each in recordings.items())
    print(f"| system | {' | '.join(titles)} |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as converted:
        if any(system.startswith("faster-whisper") for system in args.systems):
            in_own_process(convert, args.base, converted)
        for system in args.systems:
            results = in_own_process(measure, system, args, converted, recordings)
            cells = (
                f"{errors(recording.text, text)} in {seconds:.1f} s ({cpu:.0f} s of CPU)"
                for recording, (text, seconds, cpu) in zip(recordings.values(), results, strict=True)
            )
            print(f"| {system} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
