import json
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import yaml
from pytorch_lightning.callbacks import Timer

from e2e.recipes import flattened
from e2e.runtime import Runtime
from e2e.text.normalizer import Normalizer
from e2e.training.config import FitConfig
from e2e.training.durations import format_max_time, parse_duration
from lm.support.errors import InputError

RELEASE = Path(__file__).parents[1] / "fixtures" / "f3c84c2"


@pytest.mark.parametrize("null", ["null", "~", None])
def test_values_are_parsed_and_typed(null):
    recipe = {"model": {"init_from": "start.e2e", "augmentation": {"rooms": "generated"}}}
    assert FitConfig.resolve(recipe).init_from == "start.e2e"
    assert FitConfig.resolve(recipe).adds_noise
    overrides = {
        "model.init_from": null,
        "model.augmentation.rooms": null,
        "model.normalizer.lowercase": "False",
        "data.cache": Path("2024"),
    }
    config = FitConfig.resolve(recipe, overrides)
    assert (config.init_from, config.adds_noise, config.cache) == (None, False, Path("2024"))
    assert config.normalizer == Normalizer(lowercase=False)


def test_streaming_is_read_from_the_recipe_and_the_overrides():
    assert FitConfig.resolve("an4/transducer").encoder_streams
    assert not FitConfig.resolve("an4/transducer", ["--model.encoder.streaming=false"]).encoder_streams
    assert not FitConfig.resolve().encoder_streams


def test_each_layer_beats_the_one_before():
    config = FitConfig.resolve("an4/ctc", {"trainer.max_epochs": 7, "model": {"optimization": {"lr": 1e-5}}})
    config = config.with_defaults(epochs=2, validate_every_epochs=3).with_overrides(data="data")
    options = config.parse()
    assert (options.trainer.max_epochs, options.trainer.check_val_every_n_epoch) == (7, 3)
    assert (options.model.optimization.lr, options.model.optimization.weight_decay) == (1e-5, 0.15)
    assert config.with_overrides(epochs=9).parse().trainer.max_epochs == 9


def test_options_of_a_decoder_wait_for_the_recipe():
    config = FitConfig.resolve(None, {"model.decoder.blocks": 5, "data.dir": "data"})
    assert config.with_recipe("an4/hybrid").parse().model.decoder.init_args.blocks == 5
    with pytest.raises(InputError, match="decoder"):
        config.parse()


def test_flags_are_spelt_as_release_f3c84c2_stored_them():
    stored = json.loads((RELEASE / "adapted" / "stages.json").read_text())["stages"]["train all"]["inputs"][1]
    config = FitConfig.resolve("adapt/all", stored[-4:]).with_defaults(
        init_from="adapted/base.e2e",
        seconds=22 * 60 + 28.2,
        cache="adapted/cache",
        progress_bar=False,
        model_summary=False,
        logger=False,
        language="fr",
        wise_ft_weight=0.4,
        speeds=[0.9, 1.0, 1.1],
        batch_seconds=12,
        epochs=2,
        validate_every_epochs=1,
        lexicon=None,
    )
    assert config.flags == stored


@pytest.mark.parametrize(
    ("runtime", "overrides", "expected"),
    [
        (None, {}, ("auto", "auto", "16-mixed")),
        (Runtime("auto"), {}, ("auto", 1, "16-mixed")),
        (Runtime("cuda:1", "bfloat16"), {}, ("cuda", [1], "bf16-mixed")),
        (
            Runtime("cuda:1", "bfloat16"),
            {"trainer.accelerator": "cpu", "trainer.precision": 32},
            ("cpu", 1, 32),
        ),
        (Runtime("cpu", "float32"), {"trainer.devices": [0, 1]}, ("cpu", [0, 1], "32-true")),
    ],
)
def test_the_runtime_beats_the_recipe_and_loses_to_the_user(monkeypatch, runtime, overrides, expected):
    monkeypatch.setattr(Runtime, "torch_device", lambda self: torch.device(self.device))
    recipe = {"trainer": {"precision": "16-mixed"}, "data": {"dir": "data"}}
    config = FitConfig.resolve(recipe, overrides, runtime=runtime)
    trainer = config.parse().trainer
    assert (trainer.accelerator, trainer.devices, trainer.precision) == expected
    assert (
        config.device
        == {"auto": Runtime("auto").resolved().device, "cuda": "cuda:1", "cpu": "cpu"}[expected[0]]
    )


@pytest.mark.parametrize(
    ("device", "is_native", "recipe", "expected"),
    [
        ("cpu", True, {"model": {"init_from": "whisper"}}, "bfloat16"),
        ("cpu", False, {"model": {"init_from": "whisper"}}, "float32"),
        ("cpu", True, {"model": {"init_from": "whisper"}, "auto_precision": False}, "float32"),
        ("cpu", True, {"model": {"init_from": "whisper"}, "trainer": {"precision": 32}}, "float32"),
        ("cpu", True, {}, "float32"),
        ("cpu", True, {"model": {"encoder": {"init_args": {"width": 256}}}}, "bfloat16"),
        ("cpu", False, {"precision": "bfloat16", "trainer": {"precision": 32}}, "bfloat16"),
        ("cuda:1", True, {}, "bfloat16"),
        ("cuda", False, {}, "float32"),
        ("cuda", False, {"model": {"init_from": "whisper"}}, "float16"),
        ("mps", False, {"model": {"init_from": "whisper"}}, "float32"),
    ],
)
def test_the_precision_that_auto_chooses(monkeypatch, device, is_native, recipe, expected):
    monkeypatch.setattr(Runtime, "torch_device", lambda self: torch.device(self.device))
    monkeypatch.setattr("e2e.training.device_flags.has_native_bfloat16", lambda device: is_native)
    config = FitConfig.resolve(recipe, {"device": device})
    assert (config.device, config.precision) == (device, expected)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({}, True),
        ({"precision": "float32"}, False),
        ({"trainer.precision": 32}, False),
        ({"auto_precision": False}, False),
        ({"int16_products": False}, False),
        ({"trainer.precision": "32-true", "int16_products": True}, True),  # as in a run's config.yaml
        ({"precision": "bfloat16", "int16_products": True}, False),
    ],
)
def test_int16_products_are_taken_only_by_auto_or_by_name(monkeypatch, overrides, expected):
    monkeypatch.setattr("e2e.training.device_flags.int16_is_faster", lambda: True)
    assert FitConfig.resolve({}, {"device": "cpu"} | overrides).int16_products == expected


def test_a_single_device_beats_the_user():
    config = FitConfig.resolve({}, {"trainer.devices": 8, "data.dir": "data"}, single_device=True)
    assert config.parse().trainer.devices == 1


@pytest.mark.parametrize("seconds", [1, 59, 3600, 99 * 3600 + 1, 500 * 3600 + 61])
def test_lightning_reads_a_time_limit_back(seconds):
    assert Timer(format_max_time(seconds)).time_remaining() == seconds


def test_durations():
    assert [parse_duration(each) for each in ("1h30m", 5400, timedelta(hours=1.5))] == [5400] * 3
    for bad in ("soon", "30", 0, float("nan")):
        with pytest.raises(InputError, match="not a length of time"):
            parse_duration(bad)


def test_python_has_the_options_and_defaults_of_the_command(cli):
    printed = yaml.safe_load(cli("fit", "--data.dir", "data", "--print_config").out)
    config = FitConfig.resolve().with_overrides(data="data")
    options = config.parse()
    assert {name: value for name, value in flattened(printed) if value is not None} == dict(
        flattened(yaml.safe_load(config.parser.dump(options)))
    )
    assert all(name in options for name in printed)
