import json
import logging
import os
import random
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

import e2e
from e2e.training.api import FitConfig, TrainingStopped, fit
from e2e.training.language import TextData, TextModel
from lm.support.errors import InputError
from tests import tiny
from tests.tones import write_corpus
from tests.training.plugins import Crash, PlainEncoder

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_corpus(tmp_path_factory.mktemp("api"), train=26, dev=4, test=0)


@pytest.fixture(scope="module")
def recipe(data):
    return tiny.recipe(data / "recipe.yaml", epochs=2)


def signal_at(step, name):
    return {"trainer.callbacks": [{"class_path": Crash, "init_args": {"step": step, "signal_name": name}}]}


def process_state():
    return {
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "environment": {
            name: value for name, value in os.environ.items() if name.startswith(("PL_", "CUBLAS"))
        },
        "random": (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()),
        "torch": (torch.get_num_threads(), torch.are_deterministic_algorithms_enabled()),
        "logging": [logging.getLogger(name).level for name in ("e2e", "pytorch_lightning")],
        "warnings": (list(warnings.filters), warnings.showwarning),
        "streams": (sys.stdout, sys.stderr),
    }


def test_python_and_the_command_train_the_same_run(cli, recipe, data, tmp_path):
    result = fit(recipe, data=data, out=tmp_path / "python", epochs=3, overrides={"data.join": 0.3})
    flags = "--trainer.max_epochs", 3, "--data.join", 0.3
    assert tiny.weights(result.model) == tiny.weights(tiny.fit(recipe, data, tmp_path / "command", *flags))
    rows = json.loads((tmp_path / "command" / "history.json").read_text())["rows"]
    assert [(row.epoch, row.dev_loss) for row in result.history] == [
        (r["epoch"], r["dev_loss"]) for r in rows
    ]
    assert (result.status, result.dev_wer, result.dev_cer) == (
        "trained",
        rows[2]["dev_wer"],
        rows[2]["dev_cer"],
    )
    assert "already trained" in cli(*tiny.fit_arguments(recipe, data, result.folder, *flags)).err


def test_a_finished_run_is_returned_and_another_is_refused(recipe, data, tmp_path):
    config = FitConfig.resolve(recipe).with_overrides(data=data, out=tmp_path)
    first, again = fit(config), fit(config)
    assert (again.status, again.history) == ("already trained", first.history)
    with pytest.raises(InputError, match=r"changed: trainer\.max_epochs"):
        fit(config, epochs=1)
    assert len(fit(config, epochs=1, overwrite=True).history) == 1


def test_a_time_limit_replaces_the_epochs_of_a_dict_recipe(data, tmp_path):
    recipe = {"trainer": {"max_epochs": 0}, "model": {"encoder": PlainEncoder}}
    result = fit(recipe, data=data, out=tmp_path, time="1s", device="cpu", precision="float32")
    assert result.history[-1].seconds >= 0.9
    assert isinstance(e2e.load(result.model).network.encoder, PlainEncoder)


def test_a_script_with_its_own_arguments_prints_nothing(data, tmp_path):
    """In a process of its own, since pytest catches warnings and Lightning's log."""
    overrides = {
        "model.tokenizer.kind": "unigram",
        "model.encoder.blocks": 1,
        "trainer.precision": "bf16-true",
        "trainer.max_steps": 1,
        "trainer.enable_progress_bar": True,
        "trainer.enable_model_summary": True,
    }
    arguments = {"data": str(data), "out": str(tmp_path), "overrides": overrides}
    program = f"from e2e.training.api import fit; fit(**{arguments})"
    done = subprocess.run(
        [sys.executable, "-c", program, "--help", "-c", "x"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert (tmp_path / "model.e2e").exists()


def test_progress_goes_to_standard_error(recipe, data, tmp_path, capfd):
    fit(recipe, data=data, out=tmp_path, progress=True, overrides={"trainer.enable_progress_bar": True})
    out, err = capfd.readouterr()
    assert out == ""
    assert "Epoch 1" in err and "100% after" in err and "Wrote" in err


def test_the_process_is_left_as_it_was(recipe, data, tmp_path, capfd):
    fit(recipe, data=data, out=tmp_path / "imports", epochs=1)  # importing a library may add warning filters
    before = process_state()
    threads = torch.get_num_threads() + 1
    fit(recipe, data=data, out=tmp_path, epochs=1, threads=threads, overrides={"trainer.deterministic": True})
    assert process_state() == before
    assert capfd.readouterr() == ("", "")


def test_training_in_a_thread(recipe, data, tmp_path):
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(fit, recipe, data=data, out=tmp_path, epochs=1).result()
    assert e2e.load(result.model).kind == "neural"


@posix
@pytest.mark.parametrize(("name", "exception"), [("SIGINT", KeyboardInterrupt), ("SIGTERM", TrainingStopped)])
def test_a_signal_becomes_an_exception_and_the_run_resumes(recipe, data, tmp_path, name, exception):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        handlers = process_state()["signals"]
        with pytest.raises(exception):
            fit(recipe, data=data, out=tmp_path / "stopped", overrides=signal_at(5, name))
        assert process_state()["signals"] == handlers
    finally:
        signal.signal(signal.SIGINT, previous)
    resumed, unbroken = (fit(recipe, data=data, out=tmp_path / each) for each in ("stopped", "unbroken"))
    assert tiny.weights(resumed.model) == tiny.weights(unbroken.model)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"recipe": "an4/hybird"}, "Did you mean an4/hybrid"),
        ({"recipe": 3}, "a name, a path or a dict"),
        ({"recipe": {"model": {"optimization": {"lrr": 1}}}}, "Did you mean model.optimization.lr"),
        ({"data": None}, "required: --data.dir"),
        ({"data": "nowhere"}, "e2e prepare"),
        ({"time": "soon"}, "not a length of time"),
        ({"epochs": "many"}, "max_epochs"),
        ({"device": "abacus"}, "abacus"),
        ({"precision": "int8"}, "float32, bfloat16, float16"),
        ({"threads": 0}, "at least 1"),
        ({"init_from": Path("missing.e2e")}, "missing.e2e"),
        ({"overrides": {"trainer.max_epoch": 3}}, "Did you mean --trainer.max_epochs"),
        ({"overrides": {"model.optimization.lr": -1}}, "lr is above 0"),
        ({"overrides": {"trainer.callbacks": [Crash(1)]}}, "class_path"),
        ({"overrides": {"print_config": ""}}, "print_config"),
        ({"overrides": {"model.encoder.help": "Conformer"}}, "not an override"),
    ],
)
def test_bad_input_raises_and_prints_nothing(recipe, data, tmp_path, capfd, arguments, message):
    with pytest.raises(InputError, match=message):
        fit(**{"recipe": recipe, "data": data, "out": tmp_path} | arguments)
    assert capfd.readouterr() == ("", "")
    assert not (tmp_path / "fit.json").exists()


def test_a_language_model_goes_through_the_same_procedure(toy_hybrid, data, tmp_path):
    config = FitConfig(model_class=TextModel, data_class=TextData).with_recipe("lm/lstm")
    overrides = {"data.text": data / "train.jsonl", "data.tokenizer": toy_hybrid}
    result = fit(config, out=tmp_path, epochs=1, overrides=overrides | {"trainer.check_val_every_n_epoch": 1})
    assert (result.model, result.dev_wer) == (tmp_path / "lm.e2e", None)
    assert (
        result.dev_perplexity
        == json.loads((tmp_path / "history.json").read_text())["rows"][-1]["dev_perplexity"]
    )
