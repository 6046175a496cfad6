"""Minutes to a dev WER: one of our recipes beside transformers' Seq2SeqTrainer with the usual recipe.

    python -m benchmarks.adapting an4 --minutes 5

The peer trains every weight on 30 s of padded audio, for so many minutes. We then make one pass over a
few of the same clips, and start again on twice as many until dev is as good. Times include loading, encoding
and saving. Every model is scored by our greedy search.
"""

import argparse
import random
import tempfile
import time
from importlib import import_module
from itertools import takewhile
from pathlib import Path

import transformers as hf
from transformers import Seq2SeqTrainer

import e2e
from e2e.cli.main import main as command
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest, write_manifest
from e2e.evaluation.harness import evaluate


def usual_recipe(args, rows, out):
    processor = hf.WhisperProcessor.from_pretrained(args.model, language=args.language, task="transcribe")
    model, deadline = (
        hf.WhisperForConditionalGeneration.from_pretrained(args.model),
        time.monotonic() + 60 * args.minutes,
    )

    def collate(batch):
        audio = [read_clip(row, 16000).samples for row in batch]
        text = processor.tokenizer([row.text for row in batch], padding=True, return_tensors="pt")
        return {
            "input_features": processor(audio, sampling_rate=16000, return_tensors="pt").input_features,
            "labels": text.input_ids.masked_fill(text.attention_mask == 0, -100)[:, 1:],
        }

    class Deadline(hf.TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_training_stop = time.monotonic() > deadline

    settings = hf.Seq2SeqTrainingArguments(
        out, per_device_train_batch_size=8, learning_rate=args.peer_lr, warmup_steps=2, max_steps=4000,
        save_strategy="no", remove_unused_columns=False, disable_tqdm=True, use_cpu=True,
    )  # fmt: skip
    Seq2SeqTrainer(model, settings, collate, rows, callbacks=[Deadline()]).train()
    for part in (model, processor):
        part.save_pretrained(out)


def ours(args, rows, out):
    write_manifest(out / "train.jsonl", rows)
    write_manifest(out / "dev.jsonl", rows[:1])
    places = [f"--data.dir={out}", f"--trainer.default_root_dir={out}", f"--model.init_from={args.model}"]
    schedule = ["--trainer.max_epochs=1", "--data.speeds=[1]", "--data.batch_seconds=12"]
    flags = [f"--model.adaptation.language={args.language}", "--trainer.enable_checkpointing=false"]
    assert not command(["fit", f"--config={args.recipe}", *flags, *places, *schedule])


def measure(name, train, args, rows):
    with tempfile.TemporaryDirectory() as folder:
        start, out = time.monotonic(), Path(folder)
        train(args, rows, out)
        seconds = time.monotonic() - start
        model = e2e.load(out, search="greedy", language=args.language)
        write_manifest(out / "scored.jsonl", read_manifest(args.data / "dev.jsonl")[:: args.every])
        rate = evaluate(model, out / "scored.jsonl", out / "result").scores.rate
    print(f"| {name} | {seconds:.0f} | {rate:.2%} |", flush=True)
    return seconds, rate


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder that e2e prepare wrote")
    defaults = {"model": "openai/whisper-base", "language": "en", "recipe": "adapt/all"}
    for name, default in (defaults | {"minutes": 5.0, "peer-lr": 2.5e-5, "every": 1, "clips": 32}).items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    args = parser.parse_args()
    rows = read_manifest(args.data / "train.jsonl")
    random.Random(0).shuffle(rows)
    import_module("e2e.training.cli")  # neither side is timed while it imports
    print("| trainer | seconds | dev WER |", "|---|---|---|", sep="\n")
    their_seconds, their_rate = measure("Seq2SeqTrainer", usual_recipe, args, rows)
    for count in takewhile(lambda count: count <= len(rows), (args.clips << power for power in range(30))):
        seconds, rate = measure(f"e2e, {count} clips", ours, args, rows[:count])
        if rate <= their_rate:
            print(f"e2e gets there {their_seconds / seconds:.1f} times sooner.")
            return
    print("e2e does not get there in one pass.")


if __name__ == "__main__":
    main()
