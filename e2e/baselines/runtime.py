"""The devices and precisions that the HMM and DTW recognisers can run with."""

from e2e.runtime import AUTO, Runtime
from lm.support.errors import InputError


def require_cpu_float32(runtime: Runtime, model: str) -> None:
    """Raise InputError unless `runtime` allows the CPU and float32. `model` is such as "An HMM"."""
    if not runtime.allows_cpu:
        raise InputError(f"{model} runs on the CPU, not on {runtime.device}. Use --device cpu or auto.")
    if runtime.precision not in (AUTO, "float32"):
        raise InputError(
            f"{model} computes in float32, not in {runtime.precision}. Use --precision float32 or auto."
        )
