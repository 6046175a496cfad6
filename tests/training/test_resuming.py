import json
import shutil
import signal
import subprocess
import sys

import pytest
import torch

import e2e
from tests import tiny
from tests.tones import write_corpus
from tests.training.plugins import option

EVERY_STEP = ["--checkpoint_seconds", 0, "--data.join", 0.3]


@pytest.fixture(scope="module")
def setting(tmp_path_factory):
    """Three epochs of four batches."""
    folder = tmp_path_factory.mktemp("resuming")
    return tiny.recipe(folder / "recipe.yaml", "Speller", epochs=3), write_corpus(folder, train=26, dev=5)


@pytest.fixture(scope="module")
def unbroken(setting, tmp_path_factory):
    return tiny.fit(*setting, tmp_path_factory.mktemp("unbroken"), *EVERY_STEP)


def assert_same_run(model, unbroken):
    torch.testing.assert_close(
        *(e2e.load(each).network.state_dict() for each in (model, unbroken)), atol=0, rtol=0
    )
    rows = [json.loads(each.with_name("history.json").read_text())["rows"] for each in (model, unbroken)]
    resumed, whole = ([(row["step"], row["train_loss"], row["dev_loss"]) for row in each] for each in rows)
    assert resumed == whole


@pytest.mark.parametrize("steps", [[0], [3], [4], [5], [11], [2, 3, 8, 9]])
def test_crashes_at_any_steps_change_nothing(cli, setting, unbroken, tmp_path, steps):
    for step in steps:
        assert (
            "as planned"
            in cli(*tiny.fit_arguments(*setting, tmp_path, *EVERY_STEP, *option("Crash", step=step))).err
        )
    assert_same_run(tiny.fit(*setting, tmp_path, *EVERY_STEP), unbroken)


@pytest.mark.parametrize("more", [["--trainer.max_steps", 10], ["--trainer.accumulate_grad_batches", 3]])
def test_resuming_with_other_schedules(cli, setting, tmp_path, more):
    assert (
        cli(
            *tiny.fit_arguments(*setting, tmp_path / "a", *EVERY_STEP, *more, *option("Crash", step=5))
        ).status
        == 1
    )
    assert_same_run(*(tiny.fit(*setting, tmp_path / name, *EVERY_STEP, *more) for name in "ab"))


def test_a_kill_after_the_last_checkpoint_only_needs_the_export(setting, tmp_path):
    more = [*EVERY_STEP, "--trainer.max_steps", 6]
    model = tiny.fit(*setting, tmp_path, *more)
    before = model.rename(tmp_path / "before.e2e")
    assert_same_run(tiny.fit(*setting, tmp_path, *more), before)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("name", "status"), [("SIGKILL", -9), ("SIGTERM", 143), ("SIGINT", 130)])
def test_real_signals_change_nothing(setting, unbroken, tmp_path, name, status):
    arguments = tiny.fit_arguments(
        *setting, tmp_path, "--data.join", 0.3, *option("Crash", step=6, signal_name=name)
    )
    stopped = subprocess.run(
        [sys.executable, "-m", "e2e", *arguments],
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    )
    assert stopped.returncode == status
    assert "Traceback" not in stopped.stderr
    assert not (tmp_path / "model.e2e").exists()
    assert_same_run(tiny.fit(*setting, tmp_path, *EVERY_STEP), unbroken)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_sigterm_while_gradients_accumulate_saves_after_the_step(cli, setting, tmp_path):
    more = ["--trainer.accumulate_grad_batches", 3, "--trainer.max_epochs", 2]
    stop = option("Crash", step=2, signal_name="SIGTERM")
    assert cli(*tiny.fit_arguments(*setting, tmp_path / "a", *more, *stop)).status == 143
    assert torch.load(tmp_path / "a" / "checkpoints" / "last.ckpt")["global_step"] == 3
    assert_same_run(*(tiny.fit(*setting, tmp_path / name, *more) for name in "ab"))


@pytest.mark.parametrize("cut", [["last"], ["last", "previous"]])
def test_a_cut_off_checkpoint_gives_way_to_the_one_before(cli, setting, unbroken, tmp_path, cut):
    cli(*tiny.fit_arguments(*setting, tmp_path, *EVERY_STEP, *option("Crash", step=6)))
    for name in cut:
        path = tmp_path / "checkpoints" / f"{name}.ckpt"
        path.write_bytes(path.read_bytes()[:50_000])
    resumed = cli(*tiny.fit_arguments(*setting, tmp_path, *EVERY_STEP))
    assert "last.ckpt: is damaged" in resumed.err
    assert ("Going on from" in resumed.err) == (cut == ["last"])
    assert_same_run(tmp_path / "model.e2e", unbroken)


def test_overwrite_does_not_resume_what_a_requeued_job_left(cli, setting, unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "train")
    shutil.copy(unbroken.parent / "checkpoints" / "last.ckpt", tmp_path / "hpc_ckpt_1.ckpt")
    arguments = tiny.fit_arguments(*setting, tmp_path, "--model.encoder.width", 16, "--trainer.max_steps", 1)
    assert "holds the work of another run" in cli(*arguments).err
    assert cli(*arguments, "--overwrite").status == 0
    assert e2e.load(tmp_path / "model.e2e").network.encoder.output_size == 16
