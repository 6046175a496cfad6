"""Two processes over gloo, on this machine's loopback."""

import json
import os
import shutil
import subprocess
import sys

import pytest
import torch

from tests import tiny
from tests.tones import write_corpus
from tests.training.plugins import option

NO_RANDOMNESS = [
    "--model.encoder.dropout",
    0,
    "--model.augmentation.tempo",
    0,
    "--model.augmentation.warp",
    0,
    "--model.augmentation.noise",
    0,
]
LOOPBACK = {"MASTER_ADDR": "127.0.0.1"} | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})


def on_two_ranks(*arguments, status=0):
    command = [
        sys.executable,
        "-m",
        "e2e",
        *map(str, arguments),
        "--trainer.accelerator=cpu",
        "--trainer.devices=2",
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=os.environ | LOOPBACK)
    assert done.returncode == status, done.stderr
    return done


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Each rank's batch is one of two utterances, whose numbers of tokens differ."""
    folder = write_corpus(tmp_path_factory.mktemp("ranks"), train=2, dev=5, test=7, most_words=4, seed=1)
    assert (
        len({len(json.loads(row)["text"]) for row in (folder / "train.jsonl").read_text().splitlines()}) == 2
    )
    config = tiny.recipe(folder / "recipe.yaml", epochs=2)
    more = [
        "--data.batch_seconds",
        0.1,
        "--model.tokenizer.kind",
        "bpe",
        *option("SaveGradient", path=folder / "two.pt"),
        *option("SaveThreadsAtExit", path=folder / "threads"),
    ]
    (folder / "log").write_text(
        on_two_ranks(*tiny.fit_arguments(config, folder, folder / "two", *NO_RANDOMNESS, *more)).stderr
    )
    return folder


def test_two_ranks_give_the_gradient_of_the_joined_batch(run):
    more = ["--model.tokenizer.kind", "bpe", *option("SaveGradient", path=run / "one.pt")]
    tiny.fit(run / "recipe.yaml", run, run / "one", *NO_RANDOMNESS, *more)
    torch.testing.assert_close(torch.load(run / "two.pt"), torch.load(run / "one.pt"), atol=1e-4, rtol=1e-3)


def test_the_tokenizer_is_trained_once(run):
    assert (run / "log").read_text().count("pieces, not 256") == 1


def test_each_dev_utterance_counts_once(cli, run):
    alone = json.loads(cli("validate", "--data.dir", run, "--trainer.default_root_dir", run / "two").out)
    rows = json.loads((run / "two" / "history.json").read_text())["rows"]
    assert [row["step"] for row in rows] == [1, 2]
    assert (rows[-1]["dev_loss"], rows[-1]["dev_cer"]) == pytest.approx(
        (alone["dev_loss"], alone["dev_cer"]), rel=1e-4
    )


def test_seven_utterances_in_batches_are_each_predicted_once(run):
    places = ["--data.dir", run, "--trainer.default_root_dir", run / "two"]
    threads = option("SaveThreadsAtExit", path=run / "predicting")
    done = on_two_ranks("predict", *places, "--data.batch_seconds", 4, *threads)
    assert "gloo" not in (run / "predicting").read_text()
    assert [json.loads(line)["id"] for line in done.stdout.splitlines()] == [
        f"test{number:03}" for number in range(7)
    ]


def test_no_thread_of_gloo_is_left_to_abort_the_exit(run):
    assert "gloo" not in (run / "threads").read_text()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_sigterm_to_one_spawned_rank_saves_and_stops_both(run, tmp_path):
    arguments = tiny.fit_arguments(run / "recipe.yaml", run, tmp_path, "--trainer.strategy", "ddp_spawn")
    shutil.copytree(run, tmp_path / "data", ignore=shutil.ignore_patterns("one", "two"))
    shutil.copy(run / "test.jsonl", tmp_path / "data" / "train.jsonl")
    more = [
        "--data.dir",
        tmp_path / "data",
        "--data.batch_seconds",
        0.1,
        "--trainer.accumulate_grad_batches",
        2,
    ]
    stopped = on_two_ranks(
        *arguments, *more, *option("Crash", step=2, signal_name="SIGTERM", rank=1), status=143
    )
    assert "Traceback" not in stopped.stderr
    assert torch.load(tmp_path / "checkpoints" / "last.ckpt")["global_step"] == 3
