"""The dev error rates of the adaptation methods after the same training time.

    python -m benchmarks.adapting_methods data --seconds 40 120
    python -m benchmarks.adapting_methods data --methods all all,model.adaptation.merged_frames=0

A method is the name of an `adapt` recipe, and any changes to it after commas. The time is that of the
training steps alone. A method that freezes the encoder also caches the whole corpus first.
"""

import argparse
import random
import tempfile
from pathlib import Path

from pytorch_lightning import Callback

import e2e
from e2e.data.manifest import read_manifest, write_manifest
from e2e.evaluation.harness import evaluate

BATCH_SECONDS = 12  # as `e2e run` takes for a short training
VALIDATION_CLIPS = 40  # which choose the weight of WiSE-FT


class AudioCounter(Callback):
    """Adds up the audio that training has seen. Lightning makes the instance, so the class holds the sum."""

    seconds = 0.0

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        AudioCounter.seconds += float(batch.seconds.sum())


def measure(method, seconds, args, folder):
    """Train in `folder`, and return the scores on its scored.jsonl."""
    recipe, *changes = method.split(",")
    overrides = {
        "model.adaptation.language": args.language,
        "model.adaptation.keep": "auto",
        "data.batch_seconds": BATCH_SECONDS,
        "seed_everything": args.seed,
        "trainer.enable_checkpointing": False,
        "trainer.check_val_every_n_epoch": 1000,
        "trainer.callbacks": [{"class_path": f"{__name__}.AudioCounter"}],
        **dict(change.split("=") for change in changes),
    }
    AudioCounter.seconds = 0.0
    with tempfile.TemporaryDirectory() as out:
        options = {"data": folder, "out": out, "time": seconds, "init_from": args.model}
        trained = e2e.fit(f"adapt/{recipe}", overrides=overrides, **options)
        return evaluate(e2e.load(trained.model), folder / "scored.jsonl", Path(out) / "result").scores


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder that e2e prepare wrote")
    parser.add_argument("--model", default="openai/whisper-base")
    parser.add_argument("--language", default="en")
    parser.add_argument("--methods", nargs="+", default=["all", "top", "lora"])
    parser.add_argument("--seconds", nargs="+", type=float, default=[40, 120])
    parser.add_argument("--clips", type=int, default=250, help="how many dev clips to score")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    dev = read_manifest(args.data / "dev.jsonl")
    random.Random(0).shuffle(dev)
    print("| method | seconds | seconds of speech | dev WER | dev CER |", "|---|---|---|---|---|", sep="\n")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_manifest(folder / "train.jsonl", read_manifest(args.data / "train.jsonl"))
        write_manifest(folder / "dev.jsonl", dev[:VALIDATION_CLIPS])
        write_manifest(folder / "scored.jsonl", dev[: args.clips])
        for seconds in args.seconds:
            for method in args.methods:
                summary = measure(method, seconds, args, folder).summary()
                figures = f"{AudioCounter.seconds:.0f} | {summary['wer']:.2%} | {summary['cer']:.2%}"
                print(f"| {method} | {seconds:g} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
