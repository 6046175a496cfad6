"""Turning ``--device`` and ``--precision`` into the Lightning Trainer's flags, and deciding ``auto``."""

import logging

from jsonargparse import Namespace
from pytorch_lightning import Trainer

from e2e.runtime import AUTO, Runtime, has_native_bfloat16
from e2e.training.int16_product import int16_is_faster
from lm.support.errors import InputError

log = logging.getLogger(__name__)

LIGHTNING_PRECISIONS = {"float32": "32-true", "bfloat16": "bf16-mixed", "float16": "16-mixed"}
_MIN_BFLOAT16_WIDTH = 128  # on a CPU, a narrower encoder gains no time from bfloat16


def runtime_options(runtime: Runtime) -> dict[str, str]:
    """Return the Trainer's options for whatever the runtime does not leave on ``auto``."""
    if runtime.precision not in (AUTO, *LIGHTNING_PRECISIONS):
        raise InputError(
            f"The precision of training is one of {', '.join([AUTO, *LIGHTNING_PRECISIONS])}, "
            f"not {runtime.precision}. Use --precision auto."
        )
    if runtime.threads is not None and runtime.threads < 1:
        raise InputError(f"The number of threads is at least 1, not {runtime.threads}.")
    options = {}
    if runtime.device != AUTO:
        options["accelerator"] = runtime.torch_device().type
    if runtime.precision != AUTO:
        options["precision"] = LIGHTNING_PRECISIONS[runtime.precision]
    return options


def apply_device_options(options: Namespace) -> None:
    """Lay the parsed ``--device`` and ``--precision`` over the Trainer's flags."""
    for name, value in runtime_options(Runtime(options.device, options.precision)).items():
        options.trainer[name] = value
    if options.device != AUTO and ":" in options.device:
        options.trainer.devices = one_device(options.device)


def one_device(device: str) -> int | list[int]:
    """Return the Trainer's ``devices`` that selects just this device."""
    kind, _, index = device.partition(":")
    return [int(index)] if index and kind == "cuda" else 1


def training_device(flags: Namespace) -> str:
    """Return the first device that a Trainer with these flags takes, such as ``cpu`` or ``cuda:1``."""
    kind = flags.accelerator if flags.accelerator in ("cpu", "cuda", "mps") else Runtime().resolved().device
    is_numbered_gpu = kind == "cuda" and isinstance(flags.devices, list) and flags.devices
    return f"cuda:{flags.devices[0]}" if is_numbered_gpu else kind


def automatic_precision(options: Namespace) -> str:
    """Return the Trainer's precision for options that name none: mixed precision wherever that is faster."""
    device = training_device(options.trainer)
    if options.auto_precision is False or device.partition(":")[0] not in ("cpu", "cuda"):
        return "32-true"
    Runtime(device).torch_device()  # an absent GPU cannot be asked what it has
    is_pretrained = bool(options.model.get("init_from"))
    if not has_native_bfloat16(device):
        # Older GPUs have float16 alone. From scratch, its narrow range is too likely to overflow.
        takes_float16 = device != "cpu" and is_pretrained and not options.auto_precision
        return "16-mixed" if takes_float16 else "32-true"
    width = options.model.get("encoder.init_args.width")
    is_wide = isinstance(width, int) and width >= _MIN_BFLOAT16_WIDTH
    gains_time = device != "cpu" or is_pretrained or is_wide
    return "bf16-mixed" if options.auto_precision or gains_time else "32-true"


def uses_int16_products(options: Namespace) -> bool:
    """Whether the CPU computes large matrix products in int16. Ask before ``auto`` has been replaced."""
    precision = str(options.trainer.precision or automatic_precision(options))
    if training_device(options.trainer) != "cpu" or not precision.startswith("32") or not int16_is_faster():
        return False
    if options.int16_products is None:
        return options.trainer.precision is None and options.auto_precision is not False
    return options.int16_products


def runtime_of(trainer: Trainer) -> Runtime:
    """Return the device and the precision that this rank of a Trainer computes with."""
    device = trainer.strategy.root_device
    names = {lightning: name for name, lightning in LIGHTNING_PRECISIONS.items()}
    return Runtime(
        str(device) if device.type == "cuda" and device.index else device.type, names[trainer.precision]
    )


def log_runtime(activity: str, trainer: Trainer, int16_products: bool) -> None:
    """Say where the Trainer works and in which precision, as in "Training on the CPU in float32"."""
    if not trainer.is_global_zero:
        return
    runtime = runtime_of(trainer)
    processes = f", in {trainer.world_size} processes" if trainer.world_size > 1 else ""
    products = ", with large matrix products in int16" if int16_products else ""
    log.info(f"{activity} {runtime.describe()}{products}{processes}.")
    is_emulated = runtime.device_type in ("cpu", "cuda") and not has_native_bfloat16(runtime.device)
    if runtime.precision == "bfloat16" and is_emulated:
        log.warning("This device only emulates bfloat16, which is slow. --precision float32 is faster.")
