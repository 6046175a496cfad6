"""Seconds of audio trained in a second, beside ESPnet's Conformer-CTC model of the same width and depth.

Both read the same batches of noise with random characters, from samples to the optimiser's step. Ours goes
through `e2e fit`, with its cache, Lightning and Muon. ESPnet's model runs in a bare loop with fused AdamW,
with its batches in memory. In float32 ours has int16 products where the CPU gains from them, as it does by
default. The peak is that of one large matrix product of torch's, in the same precision.
"""

import argparse
import random
import string
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
import torch
from espnet2.asr.ctc import CTC
from espnet2.asr.encoder.conformer_encoder import ConformerEncoder
from espnet2.asr.frontend.default import DefaultFrontend
from espnet2.asr.specaug.specaug import SpecAug
from espnet2.layers.utterance_mvn import UtteranceMVN
from pytorch_lightning import Callback
from torch.utils.flop_counter import FlopCounterMode

from e2e.data.manifest import Utterance, write_manifest
from e2e.runtime import has_native_bfloat16
from e2e.training.cli import run_cli
from e2e.training.hardware import tune_process
from e2e.training.speech import SpeechModel
from e2e.training.speech_data import SpeechData

SAMPLE_RATE = 16_000
BATCH_CLIPS = 8
CLIP_SECONDS = 12
CLIP_CHARACTERS = 170
STEPS = 16
WARM_UP_STEPS = 4
# The size of both models.
WIDTH = 144
BLOCKS = 6
HEADS = 4
KERNEL = 15
MELS = 80
PEER_LABELS = 30
PEAK_MATRIX_SIZE = 2048
SAME_SIZE = [
    *f"--model.encoder.width={WIDTH} --model.encoder.blocks={BLOCKS} --model.encoder.heads={HEADS}".split(),
    *f"--model.encoder.kernel={KERNEL} --model.frontend.mels={MELS}".split(),
]


class Stopwatch(Callback):
    """Times the steps after the warm-up, and the gaps in which Lightning fetches a batch."""

    latest = None

    def __init__(self):
        Stopwatch.latest = self
        self.starts = []
        self.ends = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.starts.append(time.perf_counter())

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.ends.append(time.perf_counter())

    def on_train_end(self, trainer, module):
        self.parameters = sum(weight.numel() for weight in module.parameters())
        samples = torch.randn(BATCH_CLIPS, CLIP_SECONDS * SAMPLE_RATE)
        with FlopCounterMode(display=False) as counter, torch.nn.attention.sdpa_kernel(UNFUSED_ATTENTION):
            module.network.ctc(
                *module.network(samples, torch.full((BATCH_CLIPS,), CLIP_SECONDS * SAMPLE_RATE))
            )
        self.flops = 3 * counter.get_total_flops()  # the backward pass has two products for each forward one


UNFUSED_ATTENTION = torch.nn.attention.SDPBackend.MATH  # the counter misses the CPU's fused attention


def write_corpus(folder):
    soundfile.write(
        folder / "noise.wav", np.random.default_rng(0).uniform(-1, 1, CLIP_SECONDS * SAMPLE_RATE), SAMPLE_RATE
    )
    texts = (
        "".join(random.choices(string.ascii_lowercase, k=CLIP_CHARACTERS)) for _ in range(BATCH_CLIPS * STEPS)
    )
    rows = [Utterance(str(n), str(folder / "noise.wav"), text, CLIP_SECONDS) for n, text in enumerate(texts)]
    write_manifest(folder / "train.jsonl", rows)
    write_manifest(folder / "dev.jsonl", rows[:1])


def measure_e2e(folder, precision):
    """Return our parameters, seconds per step, share of time spent waiting for data, and FLOPs per step."""
    trainer = {
        "default_root_dir": tempfile.mkdtemp(dir=folder),
        "max_epochs": 1,
        "precision": precision,
        "callbacks": "benchmarks.training.Stopwatch",
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    data = [f"--data.dir={folder}", f"--data.batch_seconds={BATCH_CLIPS * CLIP_SECONDS}"]
    run_cli(
        SpeechModel,
        SpeechData,
        [
            "fit",
            "--int16_products=true",
            *SAME_SIZE,
            *data,
            *(f"--trainer.{k}={v}" for k, v in trainer.items()),
        ],
    )
    from benchmarks.training import Stopwatch  # the class that Lightning imported, not __main__'s

    watch = Stopwatch.latest
    starts = np.array(watch.starts[WARM_UP_STEPS:])
    ends = np.array(watch.ends[WARM_UP_STEPS - 1 :])
    step = np.median(np.diff(ends))
    return watch.parameters, step, np.median(starts - ends[:-1]) / step, watch.flops


def measure_espnet(precision):
    """Return ESPnet's parameters and seconds per step."""
    frontend = DefaultFrontend(n_mels=MELS, frontend_conf=None, hop_length=160)
    normalize = UtteranceMVN()
    augment = SpecAug(apply_time_warp=False, time_mask_width_range=(0, 12))
    encoder = ConformerEncoder(
        MELS, WIDTH, HEADS, 4 * WIDTH, BLOCKS, rel_pos_type="latest", cnn_module_kernel=KERNEL
    )
    ctc = CTC(PEER_LABELS, WIDTH)
    weights = [*encoder.parameters(), *ctc.parameters()]
    optimizer = torch.optim.AdamW(weights, fused=True)
    samples, lengths = (
        torch.randn(BATCH_CLIPS, CLIP_SECONDS * SAMPLE_RATE),
        torch.full((BATCH_CLIPS,), CLIP_SECONDS * SAMPLE_RATE),
    )
    tokens, counts = (
        torch.randint(1, PEER_LABELS, (BATCH_CLIPS, CLIP_CHARACTERS)),
        torch.full((BATCH_CLIPS,), CLIP_CHARACTERS),
    )
    ends = []
    for _ in range(6):
        features = normalize(*augment(*frontend(samples, lengths)))
        with torch.autocast("cpu", enabled=precision == "bf16-mixed"):
            loss = ctc(*encoder(*features)[:2], tokens, counts)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(weights, 5)
        optimizer.step()
        optimizer.zero_grad()
        ends.append(time.perf_counter())
    return sum(weight.numel() for weight in weights), np.median(np.diff(ends[1:]))


def peak_flops(precision):
    """Return the FLOPS of the fastest of several large matrix products."""
    dtype = torch.float32 if precision == "32" else torch.bfloat16
    square = torch.randn(PEAK_MATRIX_SIZE, PEAK_MATRIX_SIZE, dtype=dtype)
    times = []
    for _ in range(6):
        start = time.perf_counter()
        square @ square.T
        times.append(time.perf_counter() - start)
    return 2 * PEAK_MATRIX_SIZE**3 / min(times)


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    tune_process()  # both models gain from it
    print("| model | precision | parameters | times real time | over ESPnet | of the peak | between steps |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        write_corpus(folder := Path(name))
        for precision in ["32", "bf16-mixed"] if has_native_bfloat16("cpu") else ["32"]:
            size, espnet_step = measure_espnet(precision)
            peak = peak_flops(precision)
            print(
                f"| ESPnet | {precision} | {size / 1e6:.1f} M |",
                f"{BATCH_CLIPS * CLIP_SECONDS / espnet_step:.0f} | | | |",
            )
            size, step, waiting, flops = measure_e2e(folder, precision)
            print(
                f"| e2e | {precision} | {size / 1e6:.1f} M | {BATCH_CLIPS * CLIP_SECONDS / step:.0f} |",
                f"{espnet_step / step:.1f}x | {flops / step / peak:.0%} of {peak / 1e9:.0f} GFLOPS |",
                f"{waiting:.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
