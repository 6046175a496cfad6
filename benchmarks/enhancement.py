"""What each method of e2e enhance does to SI-SDR and to WER in simulated scenes, and its speed and memory."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

import e2e
from benchmarks.microphone_arrays import RATE, SCENES, recordings, si_sdr
from e2e.audio.reading import read_audio
from e2e.audio.recording import open_recording
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.enhancement.enhancer import Enhancer

# Each system's methods, and how many of the microphones it gets.
SYSTEMS = [
    ("none", 1),
    ("spectral-subtraction", 1),
    ("wiener", 1),
    ("wpe", 1),
    ("wpe", 4),
    ("delay-and-sum", 4),
    ("mvdr", 4),
    ("wpe,mvdr", 4),
]
AGAINST_NOISE = ("spectral-subtraction", "wiener")
AGAINST_REVERBERATION = ("wpe", "wpe,mvdr")
MAX_PASSAGE_SECONDS = 26
CLIPS_OF_EACH_NOISE = 6  # the first are for dev, and the rest for test


def passages(manifest, count):
    """Return the samples and texts of `count` passages, each of one speaker's consecutive utterances."""
    groups = [[]]
    for row in read_manifest(manifest):
        is_full = sum(each.duration for each in groups[-1]) + row.duration > MAX_PASSAGE_SECONDS
        if groups[-1] and (is_full or row.speaker != groups[-1][0].speaker):
            groups.append([])
        groups[-1].append(row)
    groups = [group for group in groups if sum(row.duration for row in group) <= MAX_PASSAGE_SECONDS]
    chosen = groups[:: max(len(groups) // count, 1)][:count]
    sounds = [np.concatenate([read_clip(row, RATE).samples for row in group]) for group in chosen]
    return sounds, [" ".join(row.text for row in group) for group in chosen]


def noise_kinds(is_dev):
    part = slice(None, CLIPS_OF_EACH_NOISE) if is_dev else slice(CLIPS_OF_EACH_NOISE, None)
    folders = sorted(Path(os.environ["E2E_CORPORA"], "noise").glob("*/"))
    return [[read_audio(path, RATE) for path in sorted(folder.iterdir())[part]] for folder in folders]


def enhanced(samples, methods):
    """Return the first channel of what the methods make of samples [microphones, time]."""
    if methods == "none":
        return samples[0]
    microphones = open_recording(samples, RATE).channels()
    return np.hstack([*Enhancer.parse(methods).stream(microphones, RATE, "passage")])[0]


def quality(args):
    speech, texts = passages(args.manifest, args.passages)
    noises = noise_kinds("dev" in Path(args.manifest).stem)
    model = e2e.load(args.model, beam=1, vad="off")

    def wer(sounds):
        heard = [transcript.text for transcript in model.transcribe_many(sounds, sample_rate=RATE)]
        return e2e.score(texts, heard).wer

    words = sum(len(text.split()) for text in texts)
    print(f"{len(speech)} passages, {words} words, {model.describe_runtime()}; clean WER {wer(speech):.1%}")
    for name in args.scenes:
        scene = SCENES[name]
        mixtures, references = zip(*recordings(scene, speech, noises, args.seed), strict=True)
        print(f"\n{name}\n{'methods':22}microphones  SI-SDR (dB)    WER")
        for methods, microphones in SYSTEMS:
            if methods in (AGAINST_REVERBERATION if scene.is_noisy else AGAINST_NOISE):
                continue  # each is shown where it is meant to help
            outputs = [enhanced(mixture[:microphones], methods) for mixture in mixtures]
            decibels = np.mean(list(map(si_sdr, outputs, references)))
            print(f"{methods:22}{microphones:11}{decibels:13.1f}{wer(outputs):7.1%}", flush=True)


def speed(args):
    """Run the command on a long recording, and report its whole time and its peak memory."""
    speech, _ = passages(args.manifest, 1)
    samples = np.stack([np.roll(speech[0], 3 * number) for number in range(args.microphones)], axis=1)
    samples += np.random.default_rng(args.seed).normal(0, samples.std() / 2, samples.shape)
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "array.wav")
        with soundfile.SoundFile(source, "w", RATE, args.microphones) as file:
            while missing := round(args.minutes * 60 * RATE) - file.frames:
                file.write(samples[:missing])
        for methods in args.methods:
            started = time.perf_counter()
            command = ["enhance", source, "--method", methods, "--out", Path(folder, "out.wav")]
            # A child's peak memory counts its parent's, so a small process stands in between.
            peak = subprocess.check_output(
                [sys.executable, "-c", PEAK_MEMORY, sys.executable, "-m", "e2e", *command]
            )
            times_real_time = args.minutes * 60 / (time.perf_counter() - started)
            print(f"{methods:22}{times_real_time:5.0f} times real time, {int(peak) // 1024} MB", flush=True)


PEAK_MEMORY = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=("quality", "speed"))
    parser.add_argument("manifest")
    parser.add_argument("--model", default="openai/whisper-tiny")
    parser.add_argument(
        "--scenes", nargs="+", choices=SCENES, default=["one-noise", "six-noises", "reverberant"]
    )
    parser.add_argument("--passages", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--microphones", type=int, default=4)
    parser.add_argument("--minutes", type=float, default=2)
    parser.add_argument("--methods", nargs="+", default=[*dict.fromkeys(name for name, _ in SYSTEMS[1:])])
    args = parser.parse_args()
    {"quality": quality, "speed": speed}[args.measure](args)


if __name__ == "__main__":
    main()
