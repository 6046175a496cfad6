"""Opening an ONNX graph with ONNX Runtime, quietly and without telemetry. Nothing here imports torch."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import onnxruntime

from lm.support.errors import InputError

Provider = tuple[str, Mapping[str, str]]
"""The name of one of ONNX Runtime's execution providers, and its options."""
CPU_PROVIDER: Provider = ("CPUExecutionProvider", {})
_LOG_FATAL_ONLY = 4  # ONNX Runtime's highest severity level

onnxruntime.disable_telemetry_events()  # its tracing on Windows ignores ORT_DISABLE_TELEMETRY


def session_options(threads: int) -> onnxruntime.SessionOptions:
    """Return the options for a graph whose inputs vary in length, and that takes turns with other work."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = _LOG_FATAL_ONLY
    options.enable_mem_pattern = False  # it would plan anew for each length of clip
    # Each graph has threads of its own, which would spin on while another graph or the search runs.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return options


def open_session(
    path: str | Path, threads: int = 1, providers: Sequence[Provider] = (CPU_PROVIDER,)
) -> onnxruntime.InferenceSession:
    """Load a graph on the first of the `providers`, which leaves to the later ones what it cannot run."""
    try:
        # With its own fallback, ONNX Runtime would print a provider's failure and move to the CPU unasked.
        return onnxruntime.InferenceSession(path, session_options(threads), providers, enable_fallback=False)
    except Exception as error:  # its errors have no common base
        raise InputError(f"{path}: ONNX Runtime cannot load it ({error}).") from error
