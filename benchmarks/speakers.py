"""Speaker diarization and identification: e2e beside senko, each in a process of its own.

    python -m benchmarks.campplus campplus.onnx
    python -m benchmarks.speakers talks libri/test.jsonl campplus.onnx --recognizer openai/whisper-tiny
    python -m benchmarks.speakers voices libri/test.jsonl campplus.onnx
    python -m benchmarks.speakers length libri/test.jsonl campplus.onnx --minutes 18 180

`talks` scores simulated talks, one reader alone over noise, and the corpus `meetings`. The time is from
samples to turns, without loading. `voices` gives the equal error rate (EER) of speaker identification.
"""

import argparse
import os
import resource
import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.talks import RATE, Talk, clips_by_speaker, reader_turns, simulate
from benchmarks.whisper import in_own_process
from e2e.audio.reading import read_audio
from e2e.audio.recording import open_recording
from e2e.evaluation.scoring.diarization import diarization_errors
from e2e.formats.rttm import read_turns
from e2e.formats.segment import Segment
from e2e.speakers.clustering import Cluster
from e2e.speakers.diarizer import EmbeddingDiarizer
from e2e.speakers.speech import Speech
from e2e.speakers.voices import MAX_KNOWN_VOICE_RATIO, Voices
from e2e.transcription.speaker_attribution import SpeakerAttribution
from e2e.vad.neural import NeuralVad

COLLAR_SECONDS = 0.125  # on each side, so 0.25 s in all
TALK_SECONDS = 100
NOISE_SNR_DB = 10
VOICE_SECONDS = 10


def ours(args):
    diarizer = EmbeddingDiarizer(model=args.speaker_model, threads=args.threads)
    return lambda audio, rate=RATE: diarizer.diarize(open_recording(audio, rate), NeuralVad())[0].turns


def senko(args):
    from senko import Diarizer

    diarizer = Diarizer(device="cpu", warmup=False)

    def diarize(samples):
        found = diarizer.diarize_samples(samples) or {"merged_segments": []}
        return [Segment("", each["start"], each["end"], each["speaker"]) for each in found["merged_segments"]]

    return diarize


SYSTEMS = {"e2e": ours, "senko": senko}


def measure(system, args, sets):
    """Return a system's turns for each recording of each set, and the seconds that each set took."""
    diarize = SYSTEMS[system](args)
    diarize(sets["talks"][0].samples[: 40 * RATE])
    results = {}
    for name, talks in sets.items():
        start = time.perf_counter()
        results[name] = [diarize(talk.samples) for talk in talks], time.perf_counter() - start
    return results


def over_noise(talk, corpora, seed):
    clips = np.random.default_rng(seed).choice(sorted((corpora / "noise").glob("*/*")), 20)
    noise = np.concatenate([(clip := read_audio(path, RATE)) / (clip.std() + 1e-9) for path in clips])
    gain = talk.samples.std() * 10 ** (-NOISE_SNR_DB / 20)
    return Talk(talk.samples + gain * np.resize(noise, len(talk.samples)), talk.turns)


def count_speakers(turns):
    return len({turn.speaker for turn in turns})


def share_of_right_words(talks, found, recognizer):
    """Return the share of the recognised words that get the speaker in whose true turn they lie."""
    from scipy.optimize import linear_sum_assignment

    import e2e

    right = total = 0
    transcripts = e2e.load(recognizer).transcribe_many([talk.samples for talk in talks], RATE, language="en")
    for talk, turns, transcript in zip(talks, found, transcripts, strict=True):
        attribution = SpeakerAttribution(turns)
        pairs = [
            (
                max(talk.turns, key=lambda t: min(t.end, word.end) - max(t.start, word.start)).speaker,
                part.speaker,
            )
            for segment in transcript.segments
            for part in attribution.split(segment)
            for word in part.words
        ]
        true, given = (np.unique(side, return_inverse=True)[1] for side in zip(*pairs, strict=True))
        counts = np.zeros((true.max() + 1, given.max() + 1))
        np.add.at(counts, (true, given), 1)
        right += counts[linear_sum_assignment(-counts)].sum()
        total += len(pairs)
    return right / total


def talks(args, speakers):
    alone = [simulate(speakers, 1, TALK_SECONDS / 2, args.seed + number) for number in range(4)]
    meetings = sorted((args.corpora / "meetings").glob("*.rttm"))
    sets = {
        "talks": [simulate(speakers, 2 + n % 5, TALK_SECONDS, args.seed + n) for n in range(args.talks)],
        "alone": [*alone[:2], *(over_noise(each, args.corpora, n) for n, each in enumerate(alone[2:]))],
        "meetings": [
            Talk(read_audio(path.with_suffix(".flac"), RATE), read_turns(path)) for path in meetings
        ],
    }
    print("| system | set | DER | missed, false alarm, confusion | right count | times real time |")
    print("|---|---|---|---|---|---|")
    for system in args.systems:
        results = in_own_process(measure, system, args, sets)
        for name, (found, seconds) in results.items():
            pairs = [(talk.turns, turns) for talk, turns in zip(sets[name], found, strict=True)]
            *errors, speech = np.sum([diarization_errors(*pair, COLLAR_SECONDS) for pair in pairs], axis=0)
            parts = ", ".join(f"{100 * each / speech:.1f}" for each in errors)
            right = sum(count_speakers(true) == count_speakers(turns) for true, turns in pairs)
            speed = sum(len(talk.samples) for talk in sets[name]) / RATE / seconds
            cells = f"{sum(errors) / speech:.1%} | {parts} | {right} of {len(pairs)} | {speed:.0f}"
            print(f"| {system} | {name} | {cells} |", flush=True)
        if args.recognizer and system == "e2e":
            share = in_own_process(share_of_right_words, sets["talks"], results["talks"][0], args.recognizer)
            print(f"{share:.1%} of the words have the right speaker.")


def voices(args, speakers):
    """Enrol each reader from the first clips, and try every voice on stretches of the later ones."""
    model = EmbeddingDiarizer(model=args.speaker_model, threads=args.threads).model
    rng = np.random.default_rng(args.seed)

    def stretch(rows):
        joined = np.concatenate(list(islice(reader_turns(rows, rng), 6)))
        return open_recording(joined[: VOICE_SECONDS * RATE], RATE)

    known = Voices({name: [stretch(rows[:3])] for name, rows in speakers.items()}, model)
    ratios, is_target = [], []
    for name, rows in speakers.items():
        for _ in range(5):
            speech = Speech.read(stretch(rows[3:]), NeuralVad(), model)
            ratios += known.ratios([Cluster.of(speech.embed(model, speech.windows()))])[0].tolist()
            is_target += [name == other for other in known.names]
    targets, others = np.array(ratios)[is_target], np.array(ratios)[np.logical_not(is_target)]

    def rates(threshold):
        return (targets > threshold).mean(), (others <= threshold).mean()

    print(f"EER {min(max(rates(each)) for each in ratios):.1%}, in {len(targets)} and {len(others)} trials.")
    print(
        "At the default threshold, {:.1%} missed and {:.1%} false matches.".format(
            *rates(MAX_KNOWN_VOICE_RATIO)
        )
    )


def diarize_file(args, path):
    start = time.perf_counter()
    turns = ours(args)(path, None)
    return turns, time.perf_counter() - start, peak_megabytes()


def peak_megabytes():
    """Return this process's own peak. Linux's ru_maxrss starts at that of the parent."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def length(args, speakers):
    for minutes in args.minutes:
        talk = simulate(speakers, 8, 60 * minutes, args.seed)
        with tempfile.TemporaryDirectory() as folder:
            soundfile.write(path := Path(folder, "talk.wav"), talk.samples.clip(-1, 1), RATE)
            turns, seconds, megabytes = in_own_process(diarize_file, args, path)
        *errors, speech = diarization_errors(talk.turns, turns, COLLAR_SECONDS)
        result = f"{count_speakers(turns)} speakers, DER {sum(errors) / speech:.1%}"
        print(f"{minutes:g} minutes: {result}, in {seconds:.0f} s and {megabytes:.0f} MB", flush=True)


def main():
    parts = {"talks": talks, "voices": voices, "length": length}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("manifest", help="read speech by at least eight speakers")
    parser.add_argument("speaker_model")
    parser.add_argument("--recognizer", help="a model whose words are given to the speakers")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--talks", type=int, default=10)
    parser.add_argument("--minutes", type=float, nargs="+", default=[18, 180])
    parser.add_argument("--corpora", type=Path, default=os.environ.get("E2E_CORPORA", "corpora"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    parts[args.part](args, clips_by_speaker(args.manifest))


if __name__ == "__main__":
    main()
