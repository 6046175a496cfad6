"""Switching off the telemetry of the libraries that we use. Importing `lm` or `e2e` does it."""

import os
import sys


def disable_telemetry() -> None:
    """Stop ONNX Runtime, the Hugging Face client and transformers from reporting how they are used.

    Each reads its variable when it is imported, and child processes inherit the variables. A library that the
    caller imported earlier is told directly. ONNX Runtime may by then have stored its device id.
    """
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"  # transformers and hf_xet obey it too
    if onnxruntime := sys.modules.get("onnxruntime"):
        onnxruntime.disable_telemetry_events()
    if hub_constants := sys.modules.get("huggingface_hub.constants"):
        vars(hub_constants)["HF_HUB_DISABLE_TELEMETRY"] = True
