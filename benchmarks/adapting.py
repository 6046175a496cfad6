"""Minutes to a dev WER: our decoder recipe beside transformers' Seq2SeqTrainer with the usual recipe.

    python -m benchmarks.adapting an4 --minutes 5

The peer trains every weight on 30 s of padded audio, for so many minutes. We train for a tenth of that,
encoding included, on as many of the same clips as that allows. Both are then scored by our greedy search.
"""

import argparse
import random
import tempfile
import time
from pathlib import Path

import torch
import transformers as hf

import e2e
from e2e.cli.main import main as command
from e2e.data.audio import read_clip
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
    hf.Seq2SeqTrainer(model, settings, collate, rows, callbacks=[Deadline()]).train()
    for part in (model, processor):
        part.save_pretrained(out)


def ours(args, rows, out):
    """Encoding and an epoch together take about as long as `seconds_a_second` says."""
    ends = torch.tensor([row.duration for row in rows]).cumsum(0)
    write_manifest(out / "train.jsonl", rows[: int((ends * args.seconds_a_second < 6 * args.minutes).sum())])
    write_manifest(out / "dev.jsonl", rows[:1])
    places = [f"--data.dir={out}", f"--trainer.default_root_dir={out}", f"--model.init_from={args.model}"]
    schedule = ["--trainer.max_epochs=1", "--data.speeds=[1]", "--data.batch_seconds=12"]
    command(
        ["fit", "--config=adapt/decoder", f"--model.adaptation.language={args.language}", *places, *schedule]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder that e2e prepare wrote")
    parser.add_argument("--model", default="openai/whisper-base")
    parser.add_argument("--language", default="en")
    for name, default in (("minutes", 5.0), ("peer-lr", 2.5e-5), ("seconds-a-second", 0.06)):
        parser.add_argument(f"--{name}", type=float, default=default)
    args = parser.parse_args()
    rows, lines = read_manifest(args.data / "train.jsonl"), []
    random.Random(0).shuffle(rows)
    for name, train in (("Seq2SeqTrainer", usual_recipe), ("e2e", ours)):
        with tempfile.TemporaryDirectory() as folder:
            start = time.monotonic()
            train(args, rows, Path(folder))
            seconds = time.monotonic() - start
            model = e2e.load(folder, search="greedy", language=args.language)
            rate = evaluate(model, args.data / "dev.jsonl", Path(folder) / "dev").scores.rate
        lines.append(f"| {name} | {seconds:.0f} | {rate:.2%} |")
    print("| trainer | seconds | dev WER |", "|---|---|---|", *lines, sep="\n")


if __name__ == "__main__":
    main()
