"""Dynamic batching: uploads that wait at the same time share the recogniser's batches."""

import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from e2e.recognizers.base import Recognizer

_MAX_STREAM_DELAY_SECONDS = 0.1  # the time that a batch of several clips may take while streams are open

BatchFunction = Callable[[Sequence[Any]], list[Any]]
"""A method that runs the model, and returns a result for each clip. A clip is anything with `samples`."""


@dataclass(eq=False)
class _Request:
    """The clips that one upload is waiting for, and their results so far."""

    function: BatchFunction
    clips: Sequence[Any]
    cancelled: threading.Event
    results: list[Any] = field(default_factory=list)
    error: Exception | None = None

    @property
    def waiting(self) -> Sequence[Any]:
        return self.clips[len(self.results) :]

    @property
    def is_over(self) -> bool:
        return not self.waiting or self.error is not None or self.cancelled.is_set()


_Batch = dict[_Request, list[Any]]


class Batcher:
    """Runs the clips of many worker threads in shared batches, on the inference thread.

    No upload waits for others to arrive: a batch is made of what came in while the last one ran. Only one
    batch is queued on the thread at a time, so a live stream waits for at most one.

    Args:
        recognizer: The model, whose settings limit the size of a batch.
        thread: The inference thread.
        has_streams: Returns whether live streams are open, for whose sake batches are kept short.
    """

    def __init__(self, recognizer: Recognizer, thread: Executor, has_streams: Callable[[], bool]) -> None:
        self._recognizer = recognizer
        self._thread = thread
        self._has_streams = has_streams
        self._queue: list[_Request] = []
        self._is_running = False
        self._batch_ended = threading.Condition()  # its lock guards the two attributes above
        self._real_time_factors: dict[str, float] = {}  # of the last batch of each function, by its name

    def run(self, function: BatchFunction, clips: Sequence[Any], cancelled: threading.Event) -> list[Any]:
        """Block until `function` has run on the clips. Raises CancelledError once `cancelled` is set.

        Callers with the same `function` share batches. Whichever caller finds no batch running starts the
        next one, on behalf of all.
        """
        request = _Request(function, clips, cancelled)
        with self._batch_ended:
            self._queue.append(request)
        while batch := self._wait_for_turn(request):
            try:
                self._thread.submit(self._run_batch, batch).result()
            finally:
                with self._batch_ended:
                    self._queue += [each for each in batch if not each.is_over]
                    self._is_running = False
                    self._batch_ended.notify_all()
        if request.error is not None:
            raise request.error
        if cancelled.is_set():
            raise CancelledError
        return request.results

    def _wait_for_turn(self, request: _Request) -> _Batch:
        """Return the batch that the caller is to start, or an empty one once its own `request` is over."""
        with self._batch_ended:
            self._batch_ended.wait_for(lambda: request.is_over or not self._is_running)
            self._queue = [each for each in self._queue if not each.is_over]
            if request not in self._queue:
                return {}
            batch = self._next_batch()
            self._queue = [each for each in self._queue if each not in batch]
            self._is_running = True
            return batch

    def _next_batch(self) -> _Batch:
        """Fill a batch round-robin, from the request that has waited longest and those that can join it."""
        first = self._queue[0]
        if self._recognizer.pools_speakers:  # speaker adaptation needs an upload's clips, and only those
            return {first: list(first.waiting)}
        max_clips = self._recognizer.settings.batch_size
        max_seconds = max(self._recognizer.max_batch_seconds, self._seconds(first.clips))
        if self._has_streams():
            real_time_factor = self._real_time_factors.get(first.function.__name__, math.inf)
            max_seconds = min(max_seconds, _MAX_STREAM_DELAY_SECONDS / real_time_factor)
        requests = deque(each for each in self._queue if each.function == first.function)
        batch: _Batch = {}
        samples = 0
        for _ in range(max_clips):
            request = requests.popleft()
            clip, *later_clips = request.waiting[len(batch.get(request, ())) :]
            samples += len(clip.samples)
            if batch and samples / self._recognizer.sample_rate > max_seconds:
                break
            batch.setdefault(request, []).append(clip)
            if later_clips:
                requests.append(request)
            if not requests:
                break
        return batch

    def _run_batch(self, batch: _Batch) -> None:
        """Run a batch. If that fails, each of its requests runs alone, so that only the faulty one fails."""
        first, *others = batch
        clips = [clip for own_clips in batch.values() for clip in own_clips]
        began = time.perf_counter()
        try:
            results = iter([result for _, result in zip(clips, first.function(clips), strict=True)])
        except Exception as error:
            if others:
                for request, own_clips in batch.items():
                    self._run_batch({request: own_clips})
            else:
                first.error = error
            return
        elapsed_seconds = max(time.perf_counter() - began, sys.float_info.epsilon)
        self._real_time_factors[first.function.__name__] = elapsed_seconds / self._seconds(clips)
        for request, own_clips in batch.items():
            request.results += list(islice(results, len(own_clips)))

    def _seconds(self, clips: Sequence[Any]) -> float:
        return max(1, sum(len(clip.samples) for clip in clips)) / self._recognizer.sample_rate
