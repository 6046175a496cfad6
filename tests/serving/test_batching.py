"""Uploads that wait at the same time share batches, and none harms another."""

import asyncio
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from e2e.serving.batching import Batcher
from e2e.serving.engine import ClientSettings
from tests.serving.clients import PATIENCE, answer, form, until, wav
from tests.tones import RATE, WORDS
from tests.transcription.fakes import ChordRecognizer


class Bench:
    """A batcher whose first batch is held, so that the requests that follow wait together."""

    def __init__(self, batch_size=16, has_streams=False, pools_speakers=False):
        model = ChordRecognizer()
        model.settings = model.settings.updated(batch_size=batch_size)
        model.pools_speakers = pools_speakers
        self.batcher = Batcher(model, ThreadPoolExecutor(1), lambda: has_streams)
        self.workers = ThreadPoolExecutor(16)
        self.free = threading.Event()
        self.batches = []
        self.workers.submit(self.batcher.run, self.hold, clips("-"), threading.Event())
        until(lambda: self.batcher._is_running)

    def hold(self, batch):
        assert self.free.wait(PATIENCE)
        return batch

    def upper(self, batch):
        self.batches.append(letters := "".join(clip.letter for clip in batch))
        if "!" in letters:
            raise ValueError("a bad clip")
        return list(letters.upper())

    def send(self, letters, cancelled=None):
        waiting = len(self.batcher._queue)
        future = self.workers.submit(
            self.batcher.run, self.upper, clips(letters), cancelled or threading.Event()
        )
        until(lambda: len(self.batcher._queue) > waiting)
        return future


def clips(letters):
    return [SimpleNamespace(letter=letter, samples=np.zeros(RATE)) for letter in letters]


@settings(max_examples=15, deadline=None)
@given(st.lists(st.text("abcdef", min_size=1, max_size=9), min_size=1, max_size=6), st.integers(1, 8))
def test_each_request_gets_its_own_results_from_full_batches(requests, batch_size):
    bench = Bench(batch_size)
    futures = [bench.send(letters) for letters in requests]
    bench.free.set()
    assert ["".join(future.result(PATIENCE)) for future in futures] == [each.upper() for each in requests]
    assert {len(batch) for batch in bench.batches[:-1]} <= {batch_size}
    assert sum(map(len, bench.batches)) == sum(map(len, requests))


def test_short_requests_do_not_wait_for_the_end_of_a_long_one():
    bench = Bench(batch_size=2)
    futures = [bench.send(letters) for letters in ("aaaaa", "b", "c")]
    bench.free.set()
    assert all(future.result(PATIENCE) for future in futures)
    assert bench.batches == ["ab", "ca", "aa", "a"]


def test_a_request_that_fails_or_is_cancelled_harms_no_other():
    bench, cancelled = Bench(), threading.Event()
    first, bad, gone, last = bench.send("ab"), bench.send("c!"), bench.send("x", cancelled), bench.send("d")
    cancelled.set()
    bench.free.set()
    assert (first.result(PATIENCE), last.result(PATIENCE)) == (["A", "B"], ["D"])
    with pytest.raises(ValueError, match="a bad clip"):
        bad.result(PATIENCE)
    with pytest.raises(CancelledError):
        gone.result(PATIENCE)
    assert bench.batches == ["abc!d", "ab", "c!", "d"]


def test_a_slow_model_takes_single_clips_beside_live_streams(monkeypatch):
    seconds = iter(range(1000))
    monkeypatch.setattr("e2e.serving.batching.time", SimpleNamespace(perf_counter=lambda: next(seconds)))
    bench = Bench(has_streams=True)
    futures = [bench.send("aa"), bench.send("b")]
    bench.free.set()
    assert all(future.result(PATIENCE) for future in futures)
    assert bench.batches == ["a", "b", "a"]


def test_speaker_adaptation_gets_each_request_whole_and_alone():
    bench = Bench(batch_size=2, has_streams=True, pools_speakers=True)
    futures = [bench.send("aaa"), bench.send("b")]
    bench.free.set()
    assert all(future.result(PATIENCE) for future in futures)
    assert bench.batches == ["aaa", "b"]


def test_uploads_share_a_batch_if_their_settings_agree(start, model):
    client = start()
    engine, free = client.server._engine, threading.Event()
    biased = asyncio.run(
        engine.transcriber_for(ClientSettings(keywords=("bed",)))
    )  # as a request in progress would hold it
    hold = (lambda batch: [free.wait(PATIENCE)], clips("-"), threading.Event())
    threading.Thread(target=engine.batcher.run, args=hold).start()
    until(lambda: engine.batcher._is_running)
    keywords = ["", "bed", "", "bed", ""]
    waiting = [
        client.begin(form(wav(word), keywords=each)) for word, each in zip(WORDS, keywords, strict=True)
    ]
    until(lambda: len(engine.batcher._queue) == len(waiting))
    free.set()
    assert [answer(each).json["text"] for each in waiting] == list(WORDS)
    assert sorted(map(len, model.batches)) == [2, 3]
    assert biased.recognizer.settings in model.met
