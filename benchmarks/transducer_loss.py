"""The pruned transducer loss beside torchaudio's `rnnt_loss`: the joiner and the loss, forward and backward.

Utterances have 15 s in frames of 40 ms, and 70 of 500 pieces. Each side runs in a process of its own, where
memory is the rise of the peak resident size.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
from torch.nn.functional import pad
from torchaudio.functional import rnnt_loss

from e2e.models.heads.transducer import Transducer
from e2e.models.heads.transducer_loss import Targets, pruned_loss, simple_loss

BATCH, FRAMES, TOKENS, PIECES, WIDTH, BAND = 8, 375, 70, 500, 256, 5


def theirs(layers, memory, predicted, targets):
    logits = layers.output((layers.encoder_proj(memory)[:, :, None] + predicted[:, None]).relu_())
    return rnnt_loss(logits, targets.tokens.int(), targets.frames.int(), targets.counts.int(), blank=0)


def ours(layers, memory, predicted, targets):
    additive, visits = simple_loss(layers.heard_guess(memory), layers.read_guess(predicted), targets)
    return (
        additive + pruned_loss(layers.join, layers.encoder_proj(memory), predicted, visits, BAND, targets)
    ).mean()


def measure(loss):
    """The least processor seconds of three steps, and megabytes."""
    layers = Transducer(WIDTH, PIECES, hidden=WIDTH)

    def step(batch, frames, count):
        tokens, start = torch.randint(1, PIECES, (batch, count)), time.process_time()
        targets = Targets(tokens, torch.full((batch,), count), torch.full((batch,), frames))
        memory = torch.randn(batch, frames, WIDTH, requires_grad=True)
        loss(layers, memory, layers.predict(pad(tokens, (1, 0)))[0], targets).backward()
        return time.process_time() - start

    step(1, 20, 8)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = min(step(BATCH, FRAMES, TOKENS) for _ in range(3))
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        peer, pruned = pool.map(measure, [theirs, ours])
    print("| loss | seconds | MB |\n|---|---|---|")
    print("| torchaudio | {:.2f} | {:.0f} |\n| e2e, pruned | {:.2f} | {:.0f} |".format(*peer, *pruned))
    print(f"{peer[0] / pruned[0]:.1f} times the speed, in {pruned[1] / peer[1]:.0%} of the memory")


if __name__ == "__main__":
    main()
