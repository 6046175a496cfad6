"""An export beside its original and its peers, on one thread. Times are CPU seconds.

python -m benchmarks.export accuracy an4-run an4/test.jsonl
python -m benchmarks.export int8 openai/whisper-base libri/test.jsonl --every 4
python -m benchmarks.export start an4-run an4/test.jsonl
python -m benchmarks.export ctc facebook/wav2vec2-base-960h libri/test.jsonl --every 16 --lm words.bin
python -m benchmarks.export whisper openai/whisper-base libri/test.jsonl --every 16
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import e2e
from benchmarks import whisper as whisper_peer
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.evaluation.scoring.rates import WER
from e2e.text.equivalence import match_reference
from e2e.text.normalizer import Normalizer

COMMAND = sys.executable, "-m", "e2e"


def exported(args, int8, *flags):
    """In a process of its own, so that this one stays small."""
    folder = Path(args.keep, "int8" if int8 else "float32")
    if not folder.exists():
        command = [*COMMAND, "export", args.model, "--out", folder, *["--int8"] * int8, *flags]
        subprocess.run(command, check=True, stdout=sys.stderr)
    return folder


def ours(model, **settings):
    recognizer = e2e.load(model, device="cpu", **settings)
    return lambda clips: recognizer.decode_texts(recognizer.encode(clips), recognizer.settings)


def race(systems, rows, batch=16):
    """The systems take turns at each batch, so that the machine treats them alike."""
    rows, normalize = sorted(rows, key=lambda row: row.duration), Normalizer()
    clips, references = [read_clip(row, 16000) for row in rows], [normalize(row.text) for row in rows]
    seconds, texts = dict.fromkeys(systems, 0.0), {name: [] for name in systems}
    for transcribe in systems.values():
        transcribe(clips[:1])
    for first in range(0, len(clips), batch):
        for name, transcribe in systems.items():
            start = time.process_time()
            texts[name] += transcribe(clips[first : first + batch])
            seconds[name] += time.process_time() - start
    words = WER.lengths(references).sum()
    print(f"{len(rows)} clips, {words} words\n\n| | seconds | errors | WER |\n|---|---|---|---|")
    for name, written in texts.items():
        said = [match_reference(*pair, normalize, "en") for pair in zip(written, references, strict=True)]
        errors = WER.errors(references, said).sum()
        print(f"| {name} | {seconds[name]:.1f} | {errors} | {errors / words:.2%} |")


def accuracy(args, rows):
    models = {"torch": args.model, "float32": exported(args, False), "int8": exported(args, True)}
    race({name: ours(model) for name, model in models.items()}, rows)


def int8(args, rows):
    """The errors that rounding adds, on English speech."""
    systems = {
        f"torch, {name}": ours(args.model, precision=name, language="en") for name in ("float32", "auto")
    }
    race(systems | {"exported, int8": ours(exported(args, True), language="en")}, rows)


def start(args, rows):
    """`e2e transcribe` of one clip in a new process. The first run fills the caches, and does not count."""
    models = {"torch": args.model, "exported": exported(args, False)}
    runs = {name: [] for name in models}
    for _ in range(4):
        for name, model in models.items():
            process = subprocess.Popen(
                [*COMMAND, "transcribe", model, rows[0].audio], stdout=subprocess.DEVNULL
            )
            _, status, usage = os.wait4(process.pid, 0)
            assert status == 0
            runs[name].append((usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6))
    print("| | seconds | peak MB |\n|---|---|---|")
    for name, (_, *timed) in runs.items():
        seconds, megabytes = map(statistics.median, zip(*timed, strict=True))
        print(f"| {name} | {seconds:.2f} | {megabytes:.0f} |")


def ctc(args, rows):
    from sherpa_onnx import OfflineRecognizer

    folder = exported(args, True, "--lm", args.lm, "--lm-weight", "0.4")
    peer = OfflineRecognizer.from_omnilingual_asr_ctc(
        str(folder / "encoder.onnx"), str(folder / "tokens.txt")
    )

    def greedy(clip):
        (stream := peer.create_stream()).accept_waveform(16000, clip.samples)
        peer.decode_stream(stream)
        return stream.result.text

    systems = {
        "e2e, with the n-gram": ours(folder),
        "sherpa-onnx, greedy": lambda clips: list(map(greedy, clips)),
    }
    if args.original:
        systems["e2e on torch, with the n-gram"] = ours(args.model, lm=args.lm, lm_weight=0.4)
    race(systems, rows, batch=1)


def whisper(args, rows):
    settings, converted = {"language": "en", "beam": 5}, Path(args.keep, "ctranslate2")
    if not converted.exists():
        whisper_peer.in_own_process(whisper_peer.convert, args.model, str(converted))
    peer = whisper_peer.faster_whisper(
        argparse.Namespace(device="cpu", peer_precision="int8", threads=1, **settings), str(converted)
    )
    systems = {"e2e, int8": ours(exported(args, True), **settings), "faster-whisper, int8": peer}
    if args.original:
        systems["e2e on torch"] = ours(args.model, **settings)
    race(systems, rows)


def main():
    tasks = {task.__name__: task for task in (accuracy, int8, start, ctc, whisper)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("model")
    parser.add_argument("manifest")
    parser.add_argument("--every", type=int, default=1)
    parser.add_argument("--lm", help="the n-gram of the task ctc")
    parser.add_argument("--original", action="store_true", help="ctc and whisper run the torch model too")
    parser.add_argument("--keep", help="a folder in which this model's exports stay for the next run")
    args = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    rows = [row for row in read_manifest(args.manifest)[:: args.every] if row.duration <= 30]
    with tempfile.TemporaryDirectory() as scratch:
        args.keep = args.keep or scratch
        tasks[args.task](args, rows)


if __name__ == "__main__":
    main()
