"""Carrying out a request: the last checks, the lock on the folder, and the kind of run that was asked for."""

import logging
from functools import partial

from e2e.data.prepare import source_fingerprint
from e2e.data.workspace import exclusive_lock
from e2e.families.loading import download
from e2e.pipeline.adapting import adapt_pretrained
from e2e.pipeline.clock import Clock
from e2e.pipeline.context import RunContext
from e2e.pipeline.from_scratch import train_from_scratch
from e2e.pipeline.guard import guarded_folder
from e2e.pipeline.long_recordings import cut_long_recordings
from e2e.pipeline.request import RunRequest
from e2e.pipeline.result import RunResult
from e2e.pipeline.stages import prepare_corpus
from e2e.runtime import AUTO, has_native_bfloat16
from e2e.training.hardware import tune_process
from lm.support.hub import is_hub_name

log = logging.getLogger(__name__)


def execute(request: RunRequest, clock: Clock) -> RunResult:
    """Run or resume the request. Bad options are refused before anything is written."""
    guard = guarded_folder(request)
    context = RunContext(request, clock)
    fingerprint = source_fingerprint(
        request.sources, ignore=request.out, tier=request.tier, text=request.text
    )
    _announce_runtime(context)
    if request.start:
        tune_process()  # before the model's speed is measured
        if is_hub_name(request.start) and not context.layout.base_model.exists():
            clock.exclude(download(request.start))
    if request.teacher and is_hub_name(request.teacher) and not context.layout.model.exists():
        clock.exclude(download(request.teacher))
    with guard, exclusive_lock(context.layout.lock):
        if request.start:
            prepare_corpus(context, fingerprint, partial(cut_long_recordings, context))
            return adapt_pretrained(context, request.start)
        prepare_corpus(context, fingerprint)
        return train_from_scratch(context)


def _announce_runtime(context: RunContext) -> None:
    request = context.request
    runtime = context.training_runtime
    is_size_unknown = not (request.start or request.recipe) and request.runtime.precision == AUTO
    if is_size_unknown and runtime.precision == "float32" and has_native_bfloat16(runtime.device):
        log.info(f"The run will train {runtime.describe()}, or in bfloat16 if its network is large.")
    else:
        log.info(f"The run will train {runtime.describe()}.")
