"""Loading a model with transformers, without console output and without running any of the model's code."""

import pickle
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lm.support.errors import InputError, abbreviated_list
from lm.support.hub import Snapshot

# Such settings name code: a repository's own classes, or kernels that transformers would fetch.
_CODE_LOADING_KEYS = ("auto_map", "custom_pipelines", "implementation", "kernel_config", "use_kernels")


def read_config(settings: Mapping[str, Any]) -> Any:
    """Return transformers' configuration object for the content of a ``config.json``."""
    from transformers import CONFIG_MAPPING

    if (model_type := str(settings.get("model_type"))) not in CONFIG_MAPPING:
        raise InputError(
            f"transformers does not know models of the type {model_type}, "
            "and a model's own code is never run."
        )
    if settings.get("quantization_config"):
        raise InputError("its weights are quantised. Name the model that they were made from.")
    return CONFIG_MAPPING[model_type].from_dict(_without_code_settings(settings))


def _without_code_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: _without_code_settings(value) if isinstance(value, dict) else value
        for name, value in settings.items()
        if not any(word in str(name) for word in _CODE_LOADING_KEYS)
    }


@contextmanager
def opening(snapshot: Snapshot) -> Iterator[None]:
    """Within the block, silence transformers and turn its errors into an InputError that names the model."""
    from transformers.utils import logging

    verbosity = logging.get_verbosity()
    logging.set_verbosity(logging.CRITICAL)
    hook = logging.set_tqdm_hook(lambda make, args, options: make(*args, **options | {"disable": True}))
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError as error:
        if str(error).startswith(snapshot.name):
            raise
        raise InputError(f"{snapshot.name}: {error}") from error
    except ImportError as error:
        raise InputError(f"{snapshot.name}: needs another package. {' '.join(str(error).split())}") from error
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{snapshot.name}: its weights are a pickle that holds more than tensors. That could run code, "
            "and is never loaded."
        ) from error
    except Exception as error:
        raise snapshot.damaged(error) from error
    finally:
        logging.set_verbosity(verbosity)
        logging.set_tqdm_hook(hook)


def read_model(model_class: Any, snapshot: Snapshot, **options: Any) -> tuple[Any, set[str]]:
    """Return the model in float32, and the names of the weights that its files lack."""
    import torch

    config = read_config(snapshot.read("config.json"))
    snapshot.fetch_weights()
    model, report = model_class.from_pretrained(
        snapshot.folder,
        config=config,
        dtype=torch.float32,
        local_files_only=True,
        trust_remote_code=False,
        weights_only=True,
        output_loading_info=True,
        **options,
    )
    # wav2vec 2.0's embedding of masked frames is for training, and often left out.
    return model, {name for name in report["missing_keys"] if "masked_spec_embed" not in name}


def check_complete(snapshot: Snapshot, missing: set[str]) -> None:
    """Raise InputError if weights are missing. transformers would silently initialise them at random."""
    if missing:
        raise snapshot.damaged(f"it lacks the weights {abbreviated_list(sorted(missing), 3)}")


def read_tokenizer(snapshot: Snapshot, **options: Any) -> Any:
    """Return the snapshot's transformers tokenizer."""
    from transformers import AutoTokenizer

    if not any(
        (snapshot.folder / name).exists() for name in ("tokenizer.json", "vocab.json", "tokenizer.model")
    ):
        raise InputError("has no tokenizer files. Save the processor or tokenizer into the same folder.")
    config = read_config(snapshot.read("config.json"))
    return AutoTokenizer.from_pretrained(
        snapshot.folder, config=config, local_files_only=True, trust_remote_code=False, **options
    )
