"""A load test of the server: many concurrent uploads, and many live streams in real time.

It starts `e2e serve MODEL` on a free loopback port, and passes on the flags that it does not know.
Each upload is a clip at its own speed, so no two are alike and no cache can hide a memory leak.
An upload is "mixed up" if its response, with word times, differs from the one that it gets when sent alone.
A stream's lag is the time from when a message's audio would have been spoken to its reply.
"""

import argparse
import asyncio
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import cycle

import numpy as np
import psutil
from websockets.asyncio.client import connect

from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.evaluation.scoring.rates import Pair, Scores
from e2e.recognizers.loading import load_normalizer
from tests.serving.clients import RATE, Client, encoded, pcm

MESSAGE_SECONDS = 0.2  # of audio in each WebSocket message
PAUSE_SECONDS = 1.5  # between the clips of a stream
SamplesAndText = tuple[np.ndarray, str]


@contextmanager
def running(model: str, flags: Sequence[str]) -> Iterator[tuple[Client, psutil.Process]]:
    command = [sys.executable, "-m", "e2e", "serve", model, *flags, "--host", "127.0.0.1", "--port", "0"]
    environment = {name: value for name, value in os.environ.items() if name != "E2E_API_KEY"}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as server:
        try:
            while not (line := server.stderr.readline()).startswith("Serving"):
                print(line or sys.exit("The server did not start."), end="", file=sys.stderr)
            yield Client(int(line.rpartition(":")[2])), psutil.Process(server.pid)
        finally:
            server.terminate()
            server.communicate()


def measure_uploads(
    client: Client, server: psutil.Process, clips: Sequence[SamplesAndText], args: argparse.Namespace
) -> None:
    def upload(file: bytes) -> dict | None:
        try:
            response = client.upload(file, response_format="verbose_json", timestamp_granularities="word")
        except OSError:
            return None
        return response.json if response.status == 200 else None

    supply = cycle(clips)
    rng = np.random.default_rng(0)
    print(f"{args.uploads} uploads from {args.clients} clients, in each round\n")
    print("| round | lost | mixed up | audio | took | CPU a second of audio | slowest /health | memory |")
    print("|---" * 8 + "|")
    for round_number in range(1, args.rounds + 1):
        files = [encoded(next(supply)[0], rate) for rate in rng.integers(RATE, 1.1 * RATE, args.uploads)]
        began = time.monotonic()
        used = cpu_seconds(server)
        slowest = 0.0
        with ThreadPoolExecutor(args.clients) as pool:
            futures = [pool.submit(upload, file) for file in files]
            while wait(futures, timeout=0.1).not_done:
                asked = time.monotonic()
                client.health()
                slowest = max(slowest, time.monotonic() - asked)
        took = time.monotonic() - began
        used = cpu_seconds(server) - used
        answers = [future.result() for future in futures]
        mixed = sum(answer not in (None, upload(file)) for answer, file in zip(answers, files, strict=True))
        seconds = sum(answer["duration"] for answer in answers if answer)
        print(
            f"| {round_number} | {answers.count(None)} | {mixed} | {seconds:.0f} s | {took:.1f} s "
            f"| {used / seconds:.3f} s | {1000 * slowest:.0f} ms | {megabytes(server):.0f} MB |"
        )


def concatenate_clips(clips: Iterator[SamplesAndText], seconds: float) -> SamplesAndText:
    """Join clips with pauses until they last `seconds`, and return the samples and the reference text."""
    parts, texts = [], []
    while sum(map(len, parts)) < seconds * RATE:
        samples, text = next(clips)
        parts += [samples, np.zeros(round(PAUSE_SECONDS * RATE), np.float32)]
        texts.append(text)
    return np.concatenate(parts), " ".join(texts)


async def send_stream(port: int, samples: np.ndarray, delay: float) -> tuple[str, list[float]]:
    """Send audio in real time, and return the transcript and each message's lag in seconds."""
    data = pcm(samples)
    size = 2 * round(MESSAGE_SECONDS * RATE)  # bytes
    texts = []
    lags = []
    messages = [*(data[first : first + size] for first in range(0, len(data), size)), '{"eof" : 1}']
    async with connect(f"ws://127.0.0.1:{port}", proxy=None) as socket:
        await socket.send(json.dumps({"config": {"sample_rate": RATE}}))
        due = time.monotonic() + delay
        for message in messages:
            due += MESSAGE_SECONDS
            await asyncio.sleep(due - time.monotonic())
            await socket.send(message)
            texts.append(json.loads(await socket.recv()).get("text", ""))
            lags.append(time.monotonic() - due)
    return " ".join(filter(None, texts)), lags


async def measure_streams(
    client: Client, server: psutil.Process, clips: Sequence[SamplesAndText], args: argparse.Namespace
) -> None:
    supply = cycle(clips)
    normalize = load_normalizer(args.model)
    scripts = [concatenate_clips(supply, args.seconds) for _ in range(args.streams)]
    delays = np.random.default_rng(0).uniform(0, 1, args.streams)
    used = cpu_seconds(server)
    results = await asyncio.gather(
        *(
            send_stream(client.port, samples, delay)
            for (samples, _), delay in zip(scripts, delays, strict=True)
        )
    )
    lags = 1000 * np.concatenate([lags for _, lags in results])
    pairs = enumerate(zip(scripts, results, strict=True))
    errors = Scores(
        [
            Pair(str(n), normalize(reference), normalize(hypothesis))
            for n, ((_, reference), (hypothesis, _)) in pairs
        ]
    ).rate
    load = (cpu_seconds(server) - used) / sum([len(samples) / RATE for samples, _ in scripts])
    print("\n| streams | median lag | 99th percentile | at the end | CPU a second of audio | WER | memory |")
    print("|---" * 7 + "|")
    print(
        f"| {args.streams} | {np.median(lags):.0f} ms | {np.percentile(lags, 99):.0f} ms "
        f"| {1000 * max(lags[-1] for _, lags in results):.0f} ms | {load:.3f} s | {errors:.1%} "
        f"| {megabytes(server):.0f} MB |"
    )


def cpu_seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def megabytes(process: psutil.Process) -> float:
    return process.memory_info().rss / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("model")
    parser.add_argument("manifest")
    parser.add_argument("--uploads", type=int, default=200)
    parser.add_argument("--clients", type=int, default=16)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--streams", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=30, help="the shortest length of a stream")
    args, flags = parser.parse_known_args()
    clips = [(read_clip(each, RATE).samples, each.text) for each in read_manifest(args.manifest)]
    with running(args.model, flags) as (client, server):
        if args.uploads:
            measure_uploads(client, server, clips, args)
        if args.streams:
            asyncio.run(measure_streams(client, server, clips, args))


if __name__ == "__main__":
    main()
