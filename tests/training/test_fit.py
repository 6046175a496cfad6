import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

import e2e
from e2e.data.workspace import exclusive_lock
from e2e.recipes import recipe_names
from e2e.training.callbacks import _UnbufferedCheckpointIO
from tests import tiny
from tests.training.plugins import option


@pytest.fixture
def fit(cli, toy_data, tmp_path):
    """One short epoch into ``tmp_path / "run"``."""
    config = tiny.recipe(tmp_path / "recipe.yaml", epochs=1)
    return lambda *more: cli(*tiny.fit_arguments(config, toy_data, tmp_path / "run", *more))


def test_a_model_learns_and_its_file_stands_alone(toy_hybrid, toy_data, tmp_path):
    rows = json.loads((toy_hybrid.parent / "history.json").read_text())["rows"]
    assert [row["epoch"] for row in rows] == list(range(1, 13))
    assert rows[-1]["dev_wer"] == 0
    first = json.loads((toy_data / "test.jsonl").read_text().splitlines()[0])
    copy = shutil.copy(toy_hybrid, tmp_path / "elsewhere.e2e")
    assert e2e.load(copy).transcribe(toy_data / first["audio_filepath"]).text == first["text"]


def test_validate_test_and_predict_need_only_the_checkpoint(cli, toy_hybrid, toy_data, tmp_path):
    places = ["--data.dir", toy_data, "--trainer.default_root_dir", tmp_path]
    checkpoint = ["--ckpt_path", toy_hybrid.parent / "checkpoints" / "last.ckpt"]
    validated = json.loads(cli("validate", *places, *checkpoint).out)
    last = json.loads((toy_hybrid.parent / "history.json").read_text())["rows"][-1]
    assert validated["dev_utterances"] == 8
    assert validated["dev_wer"] == last["dev_wer"]
    assert json.loads(cli("validate", *places, "--model.init_from", toy_hybrid).out) == validated
    assert json.loads(cli("test", "--config", toy_hybrid.parent / "config.yaml").out)["test_wer"] == 0
    rows = map(json.loads, (toy_data / "test.jsonl").read_text().splitlines())
    predicted = cli("predict", *places, *checkpoint).out.splitlines()
    assert list(map(json.loads, predicted)) == [{"id": row["id"], "text": row["text"]} for row in rows]


@pytest.mark.parametrize("name", recipe_names())
def test_every_shipped_recipe_parses(cli, name):
    command = ["lm", "fit"] if name.startswith("lm/") else ["fit"]
    printed = cli(*command, "--config", name, "--trainer.max_epochs", 77, "--print_config")
    assert yaml.safe_load(printed.out)["trainer"]["max_epochs"] == 77


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--trainer.max_epoch 3", "Did you mean --trainer.max_epochs?"),
        ("--model.encoder.widht 3", "Did you mean width?"),
        ("--model.encoder Confromer", "Did you mean Conformer?"),
        ("--config an4/hybird", "Did you mean an4/hybrid?"),
        ("--model.optimization.lr -1", "lr is above 0"),
        ("--model.encoder.width 33", "multiple of twice"),
        ("--model.freeze [encoder.stems]", "Did you mean encoder.stem?"),
        ("--data.dir nowhere", "e2e prepare"),
        ("--data.max_seconds 0.1", "e2e align"),
        ("--ckpt_path pyproject.toml", "not a checkpoint"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(fit, tmp_path, arguments, message):
    refused = fit(*arguments.split())
    assert refused.status == 2
    assert message in refused.err
    assert not list((tmp_path / "run").glob("[!.]*"))


def test_a_mistyped_key_in_a_recipe_names_the_right_one(fit, tmp_path):
    (tmp_path / "typo.yaml").write_text("model:\n  optimization: {lrr: 1}\n")
    assert "Did you mean model.optimization.lr?" in fit("--config", tmp_path / "typo.yaml").err


def test_a_users_encoder_trains_and_loads_only_once_imported(fit, toy_data, tmp_path):
    assert (
        fit("--model.encoder", "tests.training.plugins.PlainEncoder", "--model.encoder.size", 6).status == 0
    )
    model = tmp_path / "run" / "model.e2e"
    assert e2e.load(model).network.encoder.output_size == 6
    command = [sys.executable, "-m", "e2e", "transcribe", model, toy_data / "audio" / "dev000.wav"]
    refused = subprocess.run(command, capture_output=True, text=True)
    assert refused.returncode == 2
    assert "--import tests.training.plugins" in refused.stderr
    assert subprocess.run([*command, "--import", "tests.training.plugins"]).returncode == 0


def test_any_logger_workers_and_mixed_precision(fit, tmp_path):
    logger = json.dumps({"class_path": "CSVLogger", "init_args": {"save_dir": str(tmp_path), "name": "log"}})
    done = fit(
        "--trainer.logger",
        logger,
        "--data.workers",
        1,
        "--trainer.precision",
        "bf16-mixed",
        "--trainer.max_steps",
        2,
        "--trainer.val_check_interval",
        2,
    )
    assert (done.status, done.out) == (0, "")
    assert "dev_wer" in (tmp_path / "log" / "version_0" / "metrics.csv").read_text()


@pytest.mark.parametrize(
    ("native", "more", "expected"),
    [(True, [], "bf16-mixed"), (False, [], "32-true"), (True, ["--trainer.precision", 32], 32)],
)
def test_auto_precision_follows_the_hardware_unless_told(fit, monkeypatch, tmp_path, native, more, expected):
    monkeypatch.setattr("e2e.training.device_flags.has_native_bfloat16", lambda device: native)
    done = fit("--device", "cpu", "--auto_precision", "true", "--trainer.max_steps", 2, *more)
    name = "bfloat16" if expected == "bf16-mixed" else "float32"
    assert done.status == 0
    assert done.err.startswith(f"Training on the CPU in {name}")
    assert yaml.safe_load((tmp_path / "run" / "config.yaml").read_text())["trainer"]["precision"] == expected


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        (["--device", "cuda:99"], "Use --device"),
        (["--device", "abacus"], "the devices are"),
        (["--precision", "int8"], "Use --precision auto"),
        (["--device", "cpu", "--precision", "float16"], "use --precision float32"),
    ],
)
def test_a_device_or_precision_that_is_not_here_is_refused(fit, tmp_path, flags, advice):
    refused = fit(*flags)
    assert (refused.status, refused.err.count("\n")) == (2, 1)
    assert advice in refused.err
    assert not (tmp_path / "run").exists()


def test_a_timed_run_can_be_repeated_and_shows_only_its_progress(fit, tmp_path, cli):
    run, again = tmp_path / "run", tmp_path / "again"
    shown = "--trainer.enable_progress_bar=null", "--trainer.enable_model_summary=null"
    timed = fit("--trainer.max_epochs=-1", "--trainer.max_time=00:00:00:01", *shown)
    assert all(
        line.startswith(("Training on", "100% after", "Wrote", "Compiling"))
        for line in timed.err.splitlines()
    )
    flags = "fit", "--config", run / "config.yaml", "--trainer.default_root_dir", again, "--schedule"
    assert cli(*flags, run / "schedule.json").status == 0
    assert tiny.weights(run / "model.e2e") == tiny.weights(again / "model.e2e")
    assert "is not the schedule.json" in cli(*flags, run / "history.json").err


def test_a_finished_model_is_never_replaced_unasked(fit, toy_data, tmp_path):
    model = tmp_path / "run" / "model.e2e"
    fit()
    before = model.read_bytes()
    assert "already trained" in fit().err
    changed = fit("--model.optimization.lr", 0.001)
    assert changed.status == 2
    assert "changed: model.optimization.lr" in changed.err
    other = shutil.copytree(toy_data, tmp_path / "other")
    (other / "train.jsonl").write_text((other / "train.jsonl").read_text().replace("bad", "dab"))
    assert "changed: the data" in fit("--data.dir", other).err
    assert model.read_bytes() == before
    assert fit("--data.dir", other, "--overwrite").status == 0
    assert model.read_bytes() != before


def test_a_second_run_in_the_folder_is_refused(fit, tmp_path):
    with exclusive_lock(tmp_path / "run" / ".fit.lock"):
        refused = fit()
    assert refused.status == 2
    assert "another run is working here" in refused.err


def test_a_non_finite_batch_is_skipped_and_named(fit, tmp_path):
    done = fit(*option("Poison", first=2, last=2))
    assert done.status == 0
    assert "not finite for train0" in done.err
    assert all(
        weight.isfinite().all() for weight in e2e.load(tmp_path / "run" / "model.e2e").network.parameters()
    )


def test_many_non_finite_batches_stop_the_run(fit, tmp_path):
    stopped = fit("--trainer.max_epochs", 5, *option("Poison", first=0, last=99))
    assert stopped.status == 2
    assert "20 steps in a row" in stopped.err
    assert not (tmp_path / "run" / "model.e2e").exists()


def test_transcripts_too_long_for_ctc_are_counted_and_named(fit, toy_data, tmp_path):
    data = shutil.copytree(toy_data, tmp_path / "data")
    row = {"id": "gabble", "audio_filepath": "audio/train000.wav", "text": "abcde" * 6, "duration": 0.1}
    (data / "train.jsonl").write_text((data / "train.jsonl").read_text() + json.dumps(row))
    assert "1 utterances (gabble)" in fit("--data.dir", data).err


def test_a_time_budget_stretches_the_schedule(fit, tmp_path):
    assert fit("--trainer.max_epochs", -1, "--trainer.max_time", "00:00:00:02").status == 0
    checkpoint = torch.load(tmp_path / "run" / "checkpoints" / "last.ckpt")
    assert 0 <= checkpoint["optimizer_states"][0]["param_groups"][0]["lr"] < 0.02


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that acts as a full disk")
def test_a_checkpoint_on_a_full_disk_names_the_cause():
    with pytest.raises(OSError, match="No space left"):
        _UnbufferedCheckpointIO().save_checkpoint({"weights": torch.zeros(100_000)}, "/dev/full")


def test_training_that_a_time_limit_ends_is_validated(fit, tmp_path):
    limits = "--trainer.max_epochs=-1", "--trainer.max_time=00:00:00:01"
    assert fit(*limits, "--trainer.check_val_every_n_epoch=1000").status == 0
    (row,) = json.loads((tmp_path / "run" / "history.json").read_text())["rows"]
    assert row["step"] == json.loads((tmp_path / "run" / "schedule.json").read_text())["steps"]
    assert row["dev_loss"] > 0


@pytest.mark.parametrize("new_tokenizer", [False, True])
def test_fine_tuning_keeps_frozen_layers_and_shared_pieces(fit, toy_hybrid, tmp_path, new_tokenizer):
    options = [
        "--model.init_from",
        toy_hybrid,
        "--model.new_tokenizer",
        new_tokenizer,
        "--model.tokenizer.kind",
        "bpe",
    ]
    assert fit(*options, "--model.freeze", "[encoder, decoder.embedding]").status == 0
    old, new = e2e.load(toy_hybrid), e2e.load(tmp_path / "run" / "model.e2e")
    assert (new.tokenizer.pieces != old.tokenizer.pieces) == new_tokenizer
    torch.testing.assert_close(new.network.encoder.state_dict(), old.network.encoder.state_dict())
    torch.testing.assert_close(
        *(each.network.decoder.embedding.weight[each.tokenizer.pieces.index("c")] for each in (old, new))
    )
    assert not torch.equal(new.network.decoder.norm.weight, old.network.decoder.norm.weight)
