"""`FitConfig`: everything that one training run needs, as a typed value."""

import inspect
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypedDict, Unpack

from jsonargparse import Namespace
from pytorch_lightning.cli import LightningArgumentParser

from e2e.frontend.augment import Augmentation
from e2e.recipes import find_recipe
from e2e.runtime import AUTO, Runtime
from e2e.text.normalizer import Normalizer
from e2e.training.arguments import config_parser, option_text
from e2e.training.data import BucketedDataModule
from e2e.training.device_flags import (
    apply_device_options,
    automatic_precision,
    one_device,
    runtime_options,
    training_device,
    uses_int16_products,
)
from e2e.training.durations import format_max_time, parse_duration
from e2e.training.run_files import read_recipe
from e2e.training.speech import SpeechModel
from e2e.training.speech_data import SpeechData
from e2e.training.trainable import TrainingModule
from lm.support.errors import InputError

__all__ = ["FitChanges", "FitConfig", "Overrides", "Recipe", "parse_duration"]

Recipe = str | Path | Mapping[str, Any]
"""The name of a shipped recipe, the path of a YAML file, or the content of one."""
Overrides = Mapping[str, Any] | Sequence[str]
"""Values by dotted key, such as ``{"model.optimization.lr": 0.002}``, or ``--key=value`` strings."""


class FitChanges(TypedDict, total=False):
    """The options that callers most often set. `_OPTION_KEYS` has the recipe's key for each."""

    data: str | Path | None
    out: str | Path | None
    cache: str | Path | None
    lexicon: str | Path | None
    init_from: str | Path | None
    seconds: float | None
    epochs: int | None
    validate_every_epochs: int | None
    speeds: Sequence[float] | None
    batch_seconds: float | None
    language: str | None
    wise_ft_weight: float | str | None
    progress_bar: bool | None
    model_summary: bool | None
    logger: bool | None
    overwrite: bool | None


_OPTION_KEYS = {
    "data": "data.dir",
    "out": "trainer.default_root_dir",
    "cache": "data.cache",
    "lexicon": "data.lexicon",
    "init_from": "model.init_from",
    "seconds": "trainer.max_time",
    "epochs": "trainer.max_epochs",
    "validate_every_epochs": "trainer.check_val_every_n_epoch",
    "speeds": "data.speeds",
    "batch_seconds": "data.batch_seconds",
    "language": "model.adaptation.language",
    "wise_ft_weight": "model.adaptation.keep",
    "progress_bar": "trainer.enable_progress_bar",
    "model_summary": "trainer.enable_model_summary",
    "logger": "trainer.logger",
    "overwrite": "overwrite",
}


@dataclass(frozen=True)
class FitConfig:
    """A recipe, with the changes that are laid over it. `e2e.training.procedure.fit` trains it.

    Each layer beats the one before: the recipe, the runtime, the defaults, the overrides::

        config = FitConfig.resolve("an4/ctc", {"model.optimization.lr": 0.002})
        config = config.with_defaults(epochs=10).with_overrides(data="data", out="run")

    Args:
        recipe: The content of a recipe. None means that `with_recipe` may still supply one.
        defaults: The calling program's choices, as ``--key=value``.
        overrides: The user's choices, as ``--key=value``. The order matters, as in LightningCLI.
        runtime: The device, precision and threads. With None, Lightning takes all devices that it finds.
        single_device: Ignore ``trainer.devices``. Lightning would run the whole program again for each.
        model_class: The Lightning module that the ``model`` options configure; `TextModel` for an LM.
        data_class: The data module that the ``data`` options configure; `TextData` for an LM.
        recipe_files: The files that the recipe was read from, which training must not replace.
    """

    recipe: Mapping[str, Any] | None = None
    defaults: tuple[str, ...] = ()
    overrides: tuple[str, ...] = ()
    runtime: Runtime | None = None
    single_device: bool = False
    model_class: type[TrainingModule] = SpeechModel
    data_class: type[BucketedDataModule] = SpeechData
    recipe_files: tuple[Path, ...] = ()

    @classmethod
    def resolve(
        cls,
        recipe: Recipe | None = None,
        overrides: Overrides = (),
        *,
        runtime: Runtime | None = None,
        single_device: bool = False,
    ) -> Self:
        """Return the config of a speech model, or raise InputError for an unknown key or a wrong type."""
        config = cls(
            _read_recipe(recipe), runtime=runtime, single_device=single_device, recipe_files=_files(recipe)
        )
        config = config.with_overrides(overrides)
        _ = config._options
        return config

    def with_recipe(self, recipe: Recipe) -> Self:
        """Return a config with the same changes, laid over another recipe."""
        return replace(self, recipe=_read_recipe(recipe), recipe_files=_files(recipe))

    def with_defaults(self, **changes: Unpack[FitChanges]) -> Self:
        """Return a config with changes that beat the recipe, but not the overrides. None changes nothing."""
        return replace(self, defaults=(*self.defaults, *_change_flags(changes)))

    def with_overrides(self, overrides: Overrides = (), /, **changes: Unpack[FitChanges]) -> Self:
        """Return a config with changes that beat all earlier ones. A keyword of None changes nothing."""
        return replace(self, overrides=(*self.overrides, *_flags(overrides), *_change_flags(changes)))

    @property
    def flags(self) -> list[str]:
        """The changes to the recipe, as flags of ``e2e fit``. stages.json stores them in this spelling."""
        return [*self.defaults, *self.overrides]

    @property
    def out(self) -> Path:
        """The run folder."""
        return Path(self._options.trainer.default_root_dir or ".")

    @property
    def cache(self) -> Path | None:
        """The folder for decoded audio and encoder outputs, if one is named."""
        return Path(folder) if (folder := self._options.get("data.cache")) else None

    @property
    def init_from(self) -> str | None:
        """The model to fine-tune, or None to train from scratch."""
        return self._options.get("model.init_from")

    @property
    def normalizer(self) -> Normalizer:
        normalizer = Normalizer(**self._options.model.normalizer.as_dict())
        return normalizer.for_language(self._options.get("model.adaptation.language"))

    @property
    def augmentation(self) -> Augmentation:
        return Augmentation(**self._options.model.augmentation.as_dict())

    @property
    def adds_noise(self) -> bool:
        """Whether training adds background noise or reverberation to the speech."""
        return bool(self.augmentation.background or self.augmentation.rooms)

    @property
    def encoder_streams(self) -> bool:
        return bool(self._options.get("model.encoder.init_args.streaming"))

    @property
    def trains_hybrid_hmm(self) -> bool:
        """Whether training writes a hybrid HMM beside the model."""
        return bool(self._options.get("data.hybrid_hmm") and self._options.get("data.hmm"))

    @property
    def device(self) -> str:
        """The device that training will run on, such as ``cpu`` or ``cuda:1``."""
        return training_device(self._placed(self._options.clone()).trainer)

    @property
    def precision(self) -> str:
        """The precision that training will run in: ``float32``, ``bfloat16`` or ``float16``."""
        options = self._placed(self._options.clone())
        chosen = str(options.trainer.precision or automatic_precision(options))
        return "bfloat16" if "bf16" in chosen else "float16" if "16" in chosen else "float32"

    @property
    def int16_products(self) -> bool:
        """Whether training will compute large matrix products in int16, as `cpu_kernels` can."""
        return uses_int16_products(self._placed(self._options.clone()))

    @property
    def parser(self) -> LightningArgumentParser:
        return config_parser(self.model_class, self.data_class)

    def parse(self) -> Namespace:
        """Return all options as a new namespace, or raise InputError if one is wrong or missing."""
        return self._placed(self._parse(self.flags))

    def _placed(self, options: Namespace) -> Namespace:
        """Return the options with the Trainer's flags set to the device and precision that were asked for."""
        if self.single_device or (self.runtime and options.trainer.devices in (AUTO, "1", 1)):
            is_on_cpu = "cpu" in (options.trainer.accelerator, options.device)
            options.trainer.devices = 1 if is_on_cpu or not self.runtime else one_device(self.runtime.device)
        apply_device_options(options)
        return options

    @cached_property
    def _options(self) -> Namespace:
        """The options for the properties to read, which the data's paths and the recipe may still lack."""
        parameters = inspect.signature(self.data_class).parameters.values()
        placeholders = [f"--data.{each.name}=." for each in parameters if each.default is each.empty]
        flags = self.flags
        if self.recipe is None:  # only the recipe can tell which class the decoder's options belong to
            flags = [flag for flag in flags if not flag.startswith("--model.decoder.")]
        return self._parse([*placeholders, *flags])

    def _parse(self, flags: Sequence[str]) -> Namespace:
        recipe = option_text(self.recipe or {})
        return self.parser.parse_args(["--config", recipe, *_runtime_flags(self.runtime), *flags])


def _read_recipe(recipe: Recipe | None) -> dict[str, Any] | None:
    if recipe is None:
        return None
    if isinstance(recipe, Mapping):
        return deepcopy(dict(recipe))
    if isinstance(recipe, str | PathLike):
        return read_recipe(find_recipe(recipe))
    raise InputError(f"A recipe is a name, a path or a dict, not {recipe!r}.")


def _files(recipe: Recipe | None) -> tuple[Path, ...]:
    return (find_recipe(recipe),) if isinstance(recipe, str | PathLike) else ()


def _flags(overrides: Overrides) -> list[str]:
    if isinstance(overrides, Mapping):
        flags = [f"--{key}={option_text(value)}" for key, value in overrides.items()]
    else:
        flags = [overrides] if isinstance(overrides, str) else list(overrides)
    for flag in flags:
        key, equals, _ = str(flag).partition("=")
        # The parser would answer a key such as model.encoder.help by printing and exiting.
        if not (key.startswith("--") and equals) or key.endswith(".help"):
            raise InputError(f"{flag!r} is not an override such as {{'trainer.max_epochs': 10}}.")
    return flags


def _change_flags(changes: Mapping[str, Any]) -> list[str]:
    if unknown := changes.keys() - _OPTION_KEYS.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    values = {name: value for name, value in changes.items() if value is not None}
    if "seconds" in values:
        values["seconds"] = format_max_time(values["seconds"])
    return _flags({_OPTION_KEYS[name]: value for name, value in values.items()})


def _runtime_flags(runtime: Runtime | None) -> list[str]:
    options = runtime_options(runtime) if runtime else {}
    return [f"--trainer.{name}={value}" for name, value in options.items()]
