"""A toy language for tests: each letter is a chord, so that any recogniser learns it in seconds."""

import json

import numpy as np
import soundfile

RATE = 16000
WORDS = ("bad", "cab", "ace", "bed", "dab")
_CHORDS = {"a": (400, 1900), "b": (700, 2600), "c": (1000, 3300), "d": (1400, 4300), "e": (550, 5500)}


def say(text, rng, pitch=1.0):
    """Float32 samples of `text`: about 0.12 s a letter, with a pause around each word."""
    parts = [np.zeros(int(0.15 * RATE))]
    for word in text.split():
        for letter in word:
            time = np.arange(int(rng.uniform(0.1, 0.14) * RATE)) / RATE
            chord = sum(np.sin(2 * np.pi * pitch * hertz * time) for hertz in _CHORDS[letter])
            parts.append(0.2 * chord * np.hanning(len(time)) ** 0.25)
        parts.append(np.zeros(int(rng.uniform(0.12, 0.2) * RATE)))
    samples = np.concatenate(parts)
    return (samples + rng.normal(0, 0.003, len(samples))).astype(np.float32)


def write_corpus(folder, train=64, dev=8, test=8, most_words=3, seed=0):
    """Write WAV files and the three manifests, two or four speakers a split, and return `folder`."""
    rng = np.random.default_rng(seed)
    (folder / "audio").mkdir(parents=True)
    for split, count, speakers in (("train", train, 4), ("dev", dev, 2), ("test", test, 2)):
        rows = []
        for number in range(count):
            name, text = f"{split}{number:03}", " ".join(rng.choice(WORDS, rng.integers(1, most_words + 1)))
            samples = say(text, rng, pitch=0.98 + 0.013 * (number % speakers))
            soundfile.write(folder / "audio" / f"{name}.wav", samples, RATE)
            row = {"id": name, "audio_filepath": f"audio/{name}.wav", "text": text}
            rows.append(row | {"duration": len(samples) / RATE, "speaker": f"{split}-{number % speakers}"})
        (folder / f"{split}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return folder


def plucked_tune(seconds):
    """Float32 samples of random notes, three a second, whose harmonics die away like a string's."""
    time = np.arange(RATE // 3) / RATE
    pitches = 220 * 2 ** (np.random.default_rng(0).choice([0, 2, 4, 7, 9, 12], 3 * seconds) / 12)
    notes = [
        sum(np.sin(2 * np.pi * n * pitch * time) * np.exp(-5 * n * time) / n for n in range(1, 7))
        for pitch in pitches
    ]
    return 0.2 * np.concatenate(notes, dtype=np.float32)
