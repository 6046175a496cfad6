"""The speed and the peak memory of the steps of a fine-tuning recipe, beside another source tree's.

    git worktree add ../release f3c84c2
    python -m benchmarks.adapting_steps data --release ../release

Each tree runs `e2e fit` with its default flags, in a process of its own, on the same data and seed. The time
is that of whole steps, from reading a batch to the optimiser. Other flags go to this tree's `e2e fit` alone.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from pytorch_lightning import Callback

WARM_UP_STEPS = 1
CHILD_FLAG = "--in-child"


class MeasurementDone(Exception):
    """Ends training before it validates and saves."""


class Stopwatch(Callback):
    """Prints the figures of the `steps` after the warm-up as JSON."""

    def __init__(self, steps: int):
        self.steps = steps
        self.audio_seconds = 0.0

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        if index < WARM_UP_STEPS:
            self.started = time.perf_counter()
            self.cpu_started = time.process_time()
            return
        self.audio_seconds += float(batch.seconds.sum())
        if index + 1 == WARM_UP_STEPS + self.steps:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            figures = {
                "precision": trainer.precision,
                "speed": self.audio_seconds / (time.perf_counter() - self.started),
                "cpu_speed": self.audio_seconds / (time.process_time() - self.cpu_started),
                "gigabytes": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
                "loss": float(outputs["loss"]),
            }
            print(json.dumps(figures), file=sys.__stdout__)
            raise MeasurementDone


def fit_in_child(flags):
    """Run `e2e fit` from the tree that PYTHONPATH names."""
    from e2e.cli.main import main

    with suppress(MeasurementDone):
        main(["--debug", "fit", *flags])


def measure(tree, args, more_flags=()):
    stopwatch = {"class_path": "__main__.Stopwatch", "init_args": {"steps": args.steps}}
    with tempfile.TemporaryDirectory() as run:
        flags = [
            f"--config={args.recipe}",
            f"--data.dir={args.data.resolve()}",
            f"--model.init_from={args.model}",
            f"--model.adaptation.language={args.language}",
            f"--trainer.default_root_dir={run}",
            f"--trainer.callbacks={json.dumps([stopwatch])}",
            "--trainer.enable_checkpointing=false",
        ]
        # -P keeps this folder's modules from hiding the tree's.
        command = [sys.executable, "-P", str(Path(__file__).resolve()), CHILD_FLAG, *flags, *more_flags]
        environment = os.environ | {"PYTHONPATH": str(tree.resolve())}
        output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("data", type=Path, help="a folder that e2e prepare wrote")
    parser.add_argument("--release", type=Path, help="the source tree to compare with")
    parser.add_argument("--model", default="openai/whisper-base")
    parser.add_argument("--language", default="en")
    parser.add_argument("--recipe", default="adapt/all")
    parser.add_argument("--steps", type=int, default=12, help="how many steps to time")
    args, more_flags = parser.parse_known_args()
    results = {"release": measure(args.release, args)} if args.release else {}
    results["this tree"] = measure(Path(__file__).parents[1], args, more_flags)
    first = next(iter(results.values()))
    print("| tree | precision | times real time | ratio | ratio in CPU time | peak memory | last loss |")
    print("|---|---|---|---|---|---|---|")
    for name, each in results.items():
        print(
            f"| {name} | {each['precision']} | {each['speed']:.1f} | {each['speed'] / first['speed']:.2f} |",
            f"{each['cpu_speed'] / first['cpu_speed']:.2f} |",
            f"{each['gigabytes']:.1f} GB | {each['loss']:.3f} |",
        )


if __name__ == "__main__":
    if sys.argv[1:2] == [CHILD_FLAG]:
        fit_in_child(sys.argv[2:])
    else:
        main()
