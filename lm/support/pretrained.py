"""Loading a model with transformers, without console output and without running any of the model's code."""

import pickle
import re
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lm.support.atomic import temporary_folder
from lm.support.errors import InputError, abbreviated_list
from lm.support.hub import ADAPTER_CONFIG, Snapshot

# Such settings name code: a repository's own classes, or kernels that transformers would fetch.
_CODE_LOADING_KEYS = ("auto_map", "custom_pipelines", "implementation", "kernel_config", "use_kernels")
_PARSING_ERRORS = ("SafetensorError", "JSONDecodeError", "UnicodeDecodeError", "EOFError", "BadZipFile")
_PARSING_MESSAGE = re.compile(r"PytorchStreamReader|EOF while parsing|at line \d+ column \d+")
_MAX_MESSAGE_CHARACTERS = 400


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
    except (OSError, MemoryError) as error:
        if getattr(error, "errno", True):  # the system's own error, and not one that transformers words so
            raise
        raise _explained(snapshot, error) from error
    except Exception as error:
        raise _explained(snapshot, error) from error
    finally:
        logging.set_verbosity(verbosity)
        logging.set_tqdm_hook(hook)


def _explained(snapshot: Snapshot, error: Exception) -> InputError:
    """Call a model damaged only if one of its files cannot be parsed. Any other error is told as it is."""
    cause: BaseException | None = error
    while cause:
        if type(cause).__name__ in _PARSING_ERRORS or _PARSING_MESSAGE.search(str(cause)):
            return snapshot.damaged(cause)
        cause = cause.__cause__ or cause.__context__
    message = " ".join(str(error).split())[:_MAX_MESSAGE_CHARACTERS]
    return InputError(
        f"{snapshot.name}: cannot be used ({type(error).__name__}: {message}). --debug shows where."
    )


def feature_settings(snapshot: Snapshot) -> dict[str, Any]:
    """Return the settings of the model's feature extractor."""
    settings = snapshot.read("processor_config.json").get("feature_extractor")
    if not (settings := settings or snapshot.read("preprocessor_config.json")):
        raise InputError("has no preprocessor_config.json. Save the processor into the same folder.")
    return settings


def read_model(model_class: Any, snapshot: Snapshot, **options: Any) -> tuple[Any, set[str]]:
    """Return the model in float32, and the names of the weights that its files lack."""
    import torch

    config = read_config(snapshot.read("config.json"))
    snapshot.fetch_weights()
    with _without_adapter_files(snapshot.folder) as folder:
        model, report = model_class.from_pretrained(
            folder,
            config=config,
            dtype=torch.float32,
            local_files_only=True,
            trust_remote_code=False,
            weights_only=True,
            output_loading_info=True,
            **options,
        )
    if snapshot.adapter:
        model = _with_merged_adapter(model, snapshot.adapter)
    # wav2vec 2.0's embedding of masked frames is for training, and often left out.
    return model, {name for name in report["missing_keys"] if "masked_spec_embed" not in name}


@contextmanager
def _without_adapter_files(folder: Path) -> Iterator[Path]:
    """Provide the folder's files without PEFT's, by which transformers would load another model's weights."""
    if not (folder / ADAPTER_CONFIG).exists():
        yield folder
        return
    with temporary_folder() as view:
        for file in folder.iterdir():
            if file.is_file() and not file.name.startswith("adapter_"):
                try:
                    (view / file.name).symlink_to(file.resolve())
                except OSError:  # Windows lets few users make links
                    shutil.copyfile(file, view / file.name)
        yield view


def _with_merged_adapter(model: Any, adapter: Snapshot) -> Any:
    """Return the model with a PEFT adapter, such as LoRA, added into its weights."""
    from peft import PeftConfig, PeftModel

    config = PeftConfig.from_peft_type(**_without_code_settings(adapter.read(ADAPTER_CONFIG)))
    if config.is_prompt_learning or getattr(config, "megatron_config", None):
        raise InputError(
            f"its adapter is of the kind {config.peft_type}, which cannot be merged into weights."
        )
    config.task_type = None  # a task's wrapper expects the inputs of a text model
    adapter.fetch_adapter_weights()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Found missing adapter keys")
        return PeftModel.from_pretrained(
            model, adapter.folder, config=config, torch_device="cpu"
        ).merge_and_unload()


def check_complete(snapshot: Snapshot, missing: set[str]) -> None:
    """Raise InputError if weights are missing. transformers would silently initialise them at random."""
    if missing:
        raise snapshot.damaged(f"it lacks the weights {abbreviated_list(sorted(missing), 3)}")


def read_tokenizer(snapshot: Snapshot, **options: Any) -> Any:
    """Return the snapshot's transformers tokenizer."""
    from transformers import AutoTokenizer

    names = ("tokenizer.json", "vocab.json", "tokenizer.model")
    folders = [each.folder for each in (snapshot.adapter, snapshot) if each]
    if not (
        folder := next((each for each in folders if any((each / name).exists() for name in names)), None)
    ):
        raise InputError("has no tokenizer files. Save the processor or tokenizer into the same folder.")
    config = read_config(snapshot.read("config.json"))
    return AutoTokenizer.from_pretrained(
        folder, config=config, local_files_only=True, trust_remote_code=False, **options
    )
