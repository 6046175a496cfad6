"""Every flag of Lightning's Trainer either works, or is refused by name before training."""

import inspect
import json
import os
import shlex
from unittest import mock

import pytest
import torch
from pytorch_lightning import Trainer
from torch.optim.optimizer import register_optimizer_step_post_hook

import e2e
from tests import tiny
from tests.tones import write_corpus
from tests.training.plugins import option
from tests.training.test_distributed import LOOPBACK

# Flags that do not bear on each other share a run. With each, the steps taken in an epoch of three batches.
WORKING = {
    "accelerator=cpu devices=1 num_nodes=1 benchmark=true deterministic=true inference_mode=false": 3,
    "strategy=ddp_spawn use_distributed_sampler=true sync_batchnorm=true": 3,
    "strategy=ddp_fork_find_unused_parameters_true limit_val_batches=0": 3,
    "strategy=DDPStrategy strategy.start_method=spawn plugins=LightningEnvironment": 3,
    "precision=bf16-true limit_train_batches=1 num_sanity_val_steps=-1": 1,
    "precision=16-true limit_train_batches=0.4 limit_val_batches=1": 1,
    "logger=true log_every_n_steps=1 enable_autolog_hparams=false callbacks=LearningRateMonitor": 3,
    "enable_progress_bar=true enable_model_summary=true profiler=simple detect_anomaly=true max_steps=2": 2,
    "callbacks=EarlyStopping callbacks.monitor=dev_wer callbacks.stopping_threshold=99 max_epochs=5 "
    "min_epochs=2 reload_dataloaders_every_n_epochs=1": 6,
    "callbacks=ModelCheckpoint callbacks.monitor=dev_wer val_check_interval=0.5": 3,
    "max_time=00:01:00:00 min_steps=2 check_val_every_n_epoch=2": 3,
    "overfit_batches=0.7 val_check_interval=00:00:00:01": 2,
    "check_val_every_n_epoch=null val_check_interval=4 max_epochs=2 enable_checkpointing=false": 6,
    "accumulate_grad_batches=2 gradient_clip_val=0.1 gradient_clip_algorithm=value": 2,
    "barebones=true": 3,
}
REFUSED = [
    "accelerator=tpu",
    "accelerator=abacus",
    "strategy=fsdp",
    "strategy=deepspeed_stage_2",
    "strategy=dp",
    "devices=0",
    "num_nodes=2",
    "precision=64",
    "precision=transformer-engine",
    "plugins=HalfPrecision",
    "plugins=AsyncCheckpointIO",
    "callbacks=BatchSizeFinder",
    "callbacks=StochasticWeightAveraging callbacks.swa_lrs=0.1",
    "callbacks=LearningRateMonitor logger=false",
    "profiler=sundial",
    "max_time=1h",
    "max_epochs=-2",
    "val_check_interval=100",
    "check_val_every_n_epoch=0",
    "limit_train_batches=0.01",
    "overfit_batches=0.01",
    "accumulate_grad_batches=0",
    "gradient_clip_algorithm=shears",
    "model_registry=mine",
    "default_root_dir=memory://run",
]
TESTED_SEPARATELY = ["fast_dev_run", "limit_test_batches", "limit_predict_batches"]


def flags(text):
    return [f"--trainer.{flag}" for flag in shlex.split(text)]


@pytest.fixture(scope="module")
def setting(tmp_path_factory):
    folder = write_corpus(tmp_path_factory.mktemp("flags"), train=3, dev=2, test=3, most_words=2)
    return tiny.recipe(folder / "recipe.yaml", epochs=1), folder


@pytest.fixture
def fit(cli, setting, tmp_path):
    """Lightning leaves some flags behind in the environment and in torch."""
    arguments = tiny.fit_arguments(*setting, tmp_path, "--data.batch_seconds", 0.1)
    with mock.patch.dict(os.environ), torch.backends.cudnn.flags(enabled=True):
        yield lambda *more: cli(*arguments, *more)
    torch.use_deterministic_algorithms(False)


def test_the_lists_hold_every_flag():
    tried = {flag.split("=")[0] for text in (*WORKING, *REFUSED, *TESTED_SEPARATELY) for flag in text.split()}
    assert set(inspect.signature(Trainer).parameters) <= tried


@pytest.mark.parametrize(("text", "steps"), WORKING.items())
def test_flags_that_work(fit, tmp_path, text, steps):
    os.environ.update(LOOPBACK)
    taken = []
    with register_optimizer_step_post_hook(lambda *_: taken.append(1)):
        done = fit(*flags(text))
    assert (done.status, done.out) == (0, ""), done.err
    assert len(taken) == steps
    assert all(weight.isfinite().all() for weight in e2e.load(tmp_path / "model.e2e").network.parameters())


@pytest.mark.parametrize("text", REFUSED)
def test_flags_that_are_refused_by_name(fit, tmp_path, text):
    refused = fit(*flags(text))
    assert refused.status == 2, refused.err
    assert f"--trainer.{text.split('=')[0]}" in refused.err
    assert not (tmp_path / "checkpoints").exists()


def test_a_dry_run_neither_counts_as_training_nor_harms_it(fit, tmp_path):
    assert fit(*flags("fast_dev_run=true")).status == 0
    assert {path.name for path in tmp_path.iterdir()} <= {"cache"}
    assert "Wrote" in fit().err
    model = (tmp_path / "model.e2e").read_bytes()
    assert "The dry run passed" in fit(*flags("fast_dev_run=2"), "--overwrite").err
    assert (tmp_path / "model.e2e").read_bytes() == model


def test_overfitting_repeats_one_batch_and_is_another_run(fit, tmp_path):
    fit(*flags("overfit_batches=1 max_epochs=4"), *option("SaveBatches", path=tmp_path / "batches"))
    batches = (tmp_path / "batches").read_text().splitlines()
    assert batches == batches[:1] * 4
    assert "changed: trainer.overfit_batches" in fit(*flags("max_epochs=4")).err


def test_limits_on_testing_and_predicting(fit, cli, tmp_path):
    fit()
    config = ["--config", tmp_path / "config.yaml"]
    assert json.loads(cli("test", *config, *flags("limit_test_batches=2")).out)["test_utterances"] == 2
    assert len(cli("predict", *config, *flags("limit_predict_batches=1")).out.splitlines()) == 1
