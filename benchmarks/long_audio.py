"""Long recordings against their clips, on AN4: error rate, alignment, confidence and memory.

The clips are joined with half a second of quiet between them. Memory is the peak resident size of a
fresh process, as Linux reports it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from rapidfuzz.distance import Levenshtein
from scipy.stats import mannwhitneyu

import e2e
from e2e.audio.recording import open_recording
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.data.prepare import prepare
from e2e.evaluation.harness import evaluate
from e2e.evaluation.scoring.rates import Pair, Scores
from e2e.recognizers.base import Recognizer
from e2e.transcription.forced_alignment import align_text
from e2e.transcription.transcriber import Transcriber

RATE = 16000
COMMANDS = ("transcribe", "align")
GAP_SAMPLES = RATE // 2
GAP_NOISE_LEVELS = {"zeros": 0.0, "noise at -60 dB": 0.001}
MEASURING_SCRIPT = """
import sys, time
from e2e.cli.main import main
assert main(sys.argv[1:]) == 0
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0], time.process_time())
"""


@dataclass(frozen=True)
class JoinedClips:
    """Clips joined into one recording. `spans` [words, 2] has the start and end of each word's clip."""

    samples: np.ndarray
    text: str
    spans: np.ndarray


def join(manifest: Path, noise: float, recognizer: Recognizer) -> JoinedClips:
    rng = np.random.default_rng(0)
    parts = []
    texts = []
    spans = []
    start = 0
    for utterance in read_manifest(manifest):
        samples = read_clip(utterance, RATE).samples
        parts += [samples, rng.normal(0, noise, GAP_SAMPLES).astype(np.float32)]
        texts.append(recognizer.normalizer(utterance.text))
        spans += [(start / RATE, (start + len(samples)) / RATE)] * len(texts[-1].split())
        start += len(samples) + GAP_SAMPLES
    return JoinedClips(np.concatenate(parts), " ".join(texts), np.array(spans))


def roc_area(text: str, words: Sequence[e2e.Word]) -> float:
    """Return the ROC AUC: the chance that a right word has a higher confidence than a wrong one."""
    is_right = np.zeros(len(words), bool)
    for block in Levenshtein.opcodes(text.split(), [word.text for word in words]).as_matching_blocks():
        is_right[block.b : block.b + block.size] = True
    confidences = np.array([word.confidence for word in words])
    right, wrong = confidences[is_right], confidences[~is_right]
    return mannwhitneyu(right, wrong).statistic / (len(right) * len(wrong))


def share_in_right_clip(recognizer: Recognizer, joined: JoinedClips) -> float:
    """Return the share of words that forced alignment puts inside their own clip."""
    words = align_text(Transcriber(recognizer), open_recording(joined.samples, RATE), joined.text).words
    middles = np.array([(word.start + word.end) / 2 for word in words])
    return np.mean((joined.spans[:, 0] <= middles) & (middles <= joined.spans[:, 1]))


def accuracy_rows(recognizer: Recognizer, data: Path, splits: Sequence[str]) -> Iterator[str]:
    yield "| set | quiet | WER of clips | WER joined | words aligned to their clip | confidence, ROC area |"
    yield "|---|---|---|---|---|---|"
    for split in splits:
        manifest = data / f"{split}.jsonl"
        clips_wer = evaluate(recognizer, manifest, data / split).result["wer"]
        for name, noise in GAP_NOISE_LEVELS.items():
            joined = join(manifest, noise, recognizer)
            transcript = recognizer.transcribe(joined.samples, RATE)
            wer = Scores([Pair(split, joined.text, transcript.text)]).rate
            placed = share_in_right_clip(recognizer, joined)
            area = roc_area(joined.text, transcript.words)
            yield f"| {split} | {name} | {clips_wer:.2%} | {wer:.2%} | {placed:.1%} | {area:.3f} |"


def memory_rows(
    model: Sequence[str], joined: JoinedClips, minutes: Sequence[int], commands: Sequence[str], scratch: Path
) -> Iterator[str]:
    yield "| command | minutes of audio | peak memory, MB | CPU seconds |"
    yield "|---|---|---|---|"
    audio, text = scratch / "long.wav", scratch / "long.txt"
    for length in minutes:
        repeats = max(1, round(length * 60 * RATE / len(joined.samples)))
        with soundfile.SoundFile(audio, "w", RATE, 1) as file:
            for _ in range(repeats):
                file.write(joined.samples)
        text.write_text(f"{joined.text}\n" * repeats, encoding="utf-8")
        for command in commands:
            inputs = [audio, text] if command == "align" else [audio]
            arguments = [command, *model, *inputs, "--format", "json", "--out", scratch / "long.json"]
            output = subprocess.check_output([sys.executable, "-c", MEASURING_SCRIPT, *arguments], text=True)
            kilobytes, seconds = map(float, output.split())
            length = round(soundfile.info(audio).duration / 60)
            yield f"| {command} | {length} | {kilobytes / 1024:.0f} | {seconds:.0f} |"


def print_table(rows: Iterator[str]) -> None:
    for row in rows:
        print(row, flush=True)
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a model that was trained on AN4")
    parser.add_argument("--config", help="its tuned search settings")
    parser.add_argument(
        "--corpora",
        type=Path,
        default=os.environ.get("E2E_CORPORA", "corpora"),
        help="the folder that holds an4/",
    )
    parser.add_argument("--sets", nargs="*", default=["dev", "test"], choices=["dev", "test"])
    parser.add_argument(
        "--minutes", type=int, nargs="*", default=[7, 70], help="lengths to measure memory at"
    )
    parser.add_argument("--commands", nargs="+", default=COMMANDS, choices=COMMANDS)
    args = parser.parse_args()
    recognizer = e2e.load(args.model, args.config)
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "data")
        prepare(args.corpora / "an4", data)
        if args.sets:
            print_table(accuracy_rows(recognizer, data, args.sets))
        if args.minutes:
            model = [args.model, *(["--config", args.config] if args.config else [])]
            joined = join(data / "test.jsonl", 0.0, recognizer)
            print_table(memory_rows(model, joined, args.minutes, args.commands, Path(folder)))


if __name__ == "__main__":
    main()
