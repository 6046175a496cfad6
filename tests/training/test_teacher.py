import json
from dataclasses import replace

import pytest
import torch

import e2e
from e2e.data.manifest import read_manifest
from e2e.models.objective import Objective
from e2e.training.hmm_targets import (
    SENONE_COLUMN,
    UNALIGNED,
    WORD_COUNT_COLUMN,
    HmmTeacher,
    cached_hmm,
    frame_cross_entropy,
)
from tests import tiny


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


def test_frame_losses_on_a_worked_example():
    probabilities = torch.tensor([[[0.5, 0.5], [0.25, 0.75], [0.1, 0.9]]])
    states = torch.tensor([[0, UNALIGNED, 0, 1, 1]])  # four steps over two frames, then padding
    losses = frame_cross_entropy(probabilities.log(), torch.tensor([2]), states, torch.tensor([4]))
    losses *= Objective(frame_weight=2).frame_loss_weight(progress=0, frame_seconds=0.06)
    cross_entropy = -torch.tensor(0.5 * 0.25 * 0.75).log()
    assert losses.item() == pytest.approx(2 * cross_entropy.item() * 30 / 40)  # each step lasts 30 ms


def test_states_span_the_clip_and_are_unknown_where_the_text_does_not_fit(toy_data, cache):
    teacher = HmmTeacher(cached_hmm(toy_data / "train.jsonl", None, cache), cache)
    utterance = read_manifest(toy_data / "train.jsonl")[0]
    states, words = teacher.frame_targets(utterance).T[[SENONE_COLUMN, WORD_COUNT_COLUMN]]
    assert words[words > 0].tolist() == [1] * len(utterance.text.split())
    assert len(states) == round(100 * utterance.duration)
    silence = (states >= 0) & (states < 3)
    assert silence[1:10].all()  # the toy language starts with 0.15 s of quiet
    assert not silence[20:45].any()
    states, words = teacher.frame_targets(replace(utterance, text="bad " * 100)).T[
        [SENONE_COLUMN, WORD_COUNT_COLUMN]
    ]
    assert (states == UNALIGNED).all() and words[0] == words.sum() == 100


def test_a_taught_model_learns_resumes_and_is_saved_without_the_head(toy_data, cache, tmp_path):
    config = tiny.recipe(tmp_path / "recipe.yaml", epochs=8)
    teaching = ["--data.hmm", "auto", "--data.cache", cache, "--data.join", 0.3]
    tiny.fit(config, toy_data, tmp_path, *teaching)
    model = tiny.fit(config, toy_data, tmp_path, *teaching, "--ckpt_path", "last", "--trainer.max_epochs", 12)
    rows = json.loads((tmp_path / "history.json").read_text())["rows"]
    assert (len(rows), rows[-1]["dev_wer"]) == (12, 0)
    assert list(e2e.load(model).network.heads) == ["ctc"]


def test_a_teacher_must_be_an_hmm(cli, toy_data, toy_hybrid, tmp_path):
    config = tiny.recipe(tmp_path / "recipe.yaml")
    refused = cli(*tiny.fit_arguments(config, toy_data, tmp_path / "run", "--data.hmm", toy_hybrid))
    assert refused.status == 2
    assert "is not an HMM" in refused.err
