"""A small corpus of many synthetic voices."""

import itertools
import logging
from dataclasses import dataclass
from pathlib import Path
from random import Random

import numpy as np
import soundfile

from e2e.audio.reading import resample
from e2e.data.demo.espeak import Espeak
from e2e.data.demo.prompts import random_prompt
from e2e.data.importers.corpus import SPLITS
from e2e.data.manifest import Utterance, write_manifest

log = logging.getLogger(__name__)

SAMPLE_RATE = 16000
_ACCENTS = ("en-us", "en-us", "en", "en-us-nyc", "en-gb-x-rp")
_VARIANTS = (
    "m1 f1 m2 f2 m3 f3 m4 f4 m5 f5 m6 m7 m8 Alex Alicia Andrea Andy Annie Denis Gene Hugo Jacky Lee Mario "
    "Michael Mike adam anika antonio aunty belinda benjamin boris caleb david ed edward grandma grandpa "
    "iven john linda max michel paul quincy rob robert steph travis"
)


@dataclass(frozen=True)
class _Speaker:
    variant: str
    accent: str
    words_per_minute: int
    pitch: int
    split: str


def synthesize_corpus(folder: Path, minutes: float = 20.0, seed: int = 0) -> Path:
    """Write about `minutes` of speech and its three manifests, and return `folder`.

    No voice is in two splits. The first call in a process always gives the same samples, but eSpeak
    carries state into later ones.
    """
    engine = Espeak()
    random = Random(seed)
    noise = np.random.default_rng(seed)
    log.info(f"Synthesising {minutes:g} minutes of speech with eSpeak NG")
    (folder / "audio").mkdir(parents=True, exist_ok=True)
    splits: dict[str, list[Utterance]] = {name: [] for name in SPLITS}
    seconds = 0.0
    for number, speaker in enumerate(itertools.cycle(_speakers(random))):
        if seconds >= 60 * minutes and all(splits.values()):
            break
        name = f"{speaker.variant.lower()}-{number:04}"
        text = random_prompt(random)
        samples = _simulate_recording(_speak(engine, text, speaker, random), noise)
        path = folder.resolve() / "audio" / f"{name}.wav"
        duration = len(samples) / SAMPLE_RATE
        soundfile.write(path, samples, SAMPLE_RATE)
        splits[speaker.split].append(
            Utterance(name, str(path), text, duration, speaker=speaker.variant.lower())
        )
        seconds += duration
    for name, utterances in splits.items():
        write_manifest(folder / f"{name}.jsonl", utterances)
    return folder


def _speakers(random: Random) -> list[_Speaker]:
    """Return a speaker for each voice. Of each ten, eight are for training, one for dev and one for test."""
    return [
        _Speaker(
            variant,
            random.choice(_ACCENTS),
            random.randint(140, 190),
            random.randint(35, 65),
            {3: "dev", 6: "test"}.get(number % 10, "train"),
        )
        for number, variant in enumerate(_VARIANTS.split())
    ]


def _speak(engine: Espeak, text: str, speaker: _Speaker, random: Random) -> np.ndarray:
    # A lone "a" would be read as the article.
    spelled = " ".join("eigh" if word == "a" else word for word in text.split())
    speed = speaker.words_per_minute + random.randint(-15, 15)
    pitch = speaker.pitch + random.randint(-8, 8)
    samples = engine.say(spelled, f"{speaker.accent}+{speaker.variant}", speed, pitch)
    return resample(samples, engine.sample_rate, SAMPLE_RATE)


def _simulate_recording(speech: np.ndarray, noise: np.random.Generator) -> np.ndarray:
    """Return the speech at a random level, between two pauses, and over a little white noise."""
    speech = speech * noise.uniform(0.2, 0.8) / np.abs(speech).max()
    padded = np.pad(speech, noise.integers(SAMPLE_RATE // 10, SAMPLE_RATE * 3 // 10, size=2))
    return padded + noise.normal(0, noise.uniform(0.0005, 0.003), len(padded))
