"""The training time to reach a dev WER: one of our recipes beside transformers' Seq2SeqTrainer.

    python -m benchmarks.adapting an4 --minutes 5

Seq2SeqTrainer follows the usual recipe, and trains every weight on 30 s of padded audio, for --minutes.
We then make one pass over a few of the same clips, and start again on twice as many until dev is as good.
Times include loading, encoding and saving. Every model is scored by our greedy search.
"""

import argparse
import random
import tempfile
import time
from pathlib import Path

import transformers as hf
from transformers import Seq2SeqTrainer

import e2e
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest, write_manifest
from e2e.evaluation.harness import evaluate
from e2e.training.config import FitConfig
from e2e.training.procedure import fit

SAMPLE_RATE = 16000
IGNORED_LABEL = -100  # transformers' loss skips it


def train_with_transformers(args, utterances, out):
    processor = hf.WhisperProcessor.from_pretrained(args.model, language=args.language, task="transcribe")
    model = hf.WhisperForConditionalGeneration.from_pretrained(args.model)
    deadline = time.monotonic() + 60 * args.minutes

    def collate(batch):
        audio = [read_clip(utterance, SAMPLE_RATE).samples for utterance in batch]
        text = processor.tokenizer([utterance.text for utterance in batch], padding=True, return_tensors="pt")
        return {
            "input_features": processor(audio, sampling_rate=SAMPLE_RATE, return_tensors="pt").input_features,
            "labels": text.input_ids.masked_fill(text.attention_mask == 0, IGNORED_LABEL)[:, 1:],
        }

    class Deadline(hf.TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_training_stop = time.monotonic() > deadline

    settings = hf.Seq2SeqTrainingArguments(
        out, per_device_train_batch_size=8, learning_rate=args.peer_lr, warmup_steps=2, max_steps=4000,
        save_strategy="no", remove_unused_columns=False, disable_tqdm=True, use_cpu=True,
    )  # fmt: skip
    Seq2SeqTrainer(model, settings, collate, utterances, callbacks=[Deadline()]).train()
    model.save_pretrained(out)
    processor.save_pretrained(out)


def train_with_e2e(args, utterances, out):
    write_manifest(out / "train.jsonl", utterances)
    write_manifest(out / "dev.jsonl", utterances[:1])
    config = FitConfig.resolve(args.recipe, {"trainer.enable_checkpointing": False})
    config = config.with_overrides(data=out, out=out, init_from=args.model, language=args.language)
    fit(config.with_overrides(epochs=1, speeds=[1], batch_seconds=12))


def measure(name, train, args, utterances):
    """Print a row of the table, and return the seconds of training and the dev WER."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder)
        started = time.monotonic()
        train(args, utterances, out)
        seconds = time.monotonic() - started
        model = e2e.load(out, search="greedy", language=args.language)
        write_manifest(out / "scored.jsonl", read_manifest(args.data / "dev.jsonl")[:: args.every])
        wer = evaluate(model, out / "scored.jsonl", out / "result").scores.rate
    print(f"| {name} | {seconds:.0f} | {wer:.2%} |", flush=True)
    return seconds, wer


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder that e2e prepare wrote")
    parser.add_argument("--model", default="openai/whisper-base")
    parser.add_argument("--language", default="en")
    parser.add_argument("--recipe", default="adapt/all")
    parser.add_argument("--minutes", type=float, default=5.0, help="Seq2SeqTrainer's training time")
    parser.add_argument("--peer-lr", type=float, default=2.5e-5, help="Seq2SeqTrainer's learning rate")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="score every Nth dev clip")
    parser.add_argument("--clips", type=int, default=32, help="how many clips our first pass has")
    args = parser.parse_args()
    utterances = read_manifest(args.data / "train.jsonl")
    random.Random(0).shuffle(utterances)
    print("| trainer | seconds | dev WER |", "|---|---|---|", sep="\n")
    their_seconds, their_wer = measure("Seq2SeqTrainer", train_with_transformers, args, utterances)
    count = args.clips
    while count <= len(utterances):
        seconds, wer = measure(f"e2e, {count} clips", train_with_e2e, args, utterances[:count])
        if wer <= their_wer:
            print(f"e2e gets there {their_seconds / seconds:.1f} times sooner.")
            return
        count *= 2
    print("e2e does not get there in one pass.")


if __name__ == "__main__":
    main()
