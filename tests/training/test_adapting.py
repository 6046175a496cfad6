"""Every way to adapt, on tiny models with random weights."""

import json
import math
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch

import e2e
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest, write_manifest
from e2e.families.whisper.network import WhisperEncoder
from e2e.training.adaptation import Adaptation
from e2e.training.encoder_cache import EncoderOutputCache, PerturbedUtterance
from e2e.training.finetuning import load_for_finetuning
from e2e.training.punctuation import punctuated
from tests import pretrained, tiny
from tests.tones import RATE, write_corpus
from tests.training.plugins import option
from tests.training.test_distributed import on_two_ranks
from tests.training.test_resuming import assert_same_run

QUIET = [
    "--trainer.enable_progress_bar=false",
    "--trainer.enable_model_summary=false",
    "--trainer.logger=false",
]
BRIEF = [
    *QUIET,
    "--trainer.max_epochs=2",
    "--trainer.check_val_every_n_epoch=1",
    "--data.speeds=[1, 1.1]",
    "--data.batch_seconds=6",
]


@pytest.fixture(scope="module")
def few(tmp_path_factory):
    return write_corpus(tmp_path_factory.mktemp("few"), train=6, dev=2, test=2, most_words=2)


def adapt(way, start, data, run, *more):
    return tiny.fit(f"adapt/{way}", data, run, *BRIEF, f"--model.init_from={start}", *more)


def changed(start, model):
    before, after = (load_for_finetuning(each).network.state_dict() for each in (start, model))
    return {name for name in before.keys() & after.keys() if not before[name].equal(after[name])}


def parts(names, depth=3):
    return {".".join(name.split(".")[:depth]) for name in names}


DECODER, ENCODER = ({f"{side}.layers.{block}" for block in (0, 1)} for side in ("decoder", "encoder"))


@pytest.mark.parametrize(
    ("way", "heads", "learning"),
    [
        ("head", ["ctc"], set()),
        ("decoder", ["decoder"], DECODER),
        ("joint", ["ctc", "decoder"], DECODER),
        ("top", ["decoder"], DECODER | {"encoder.layers.1"}),
        ("lora", ["decoder"], DECODER | ENCODER),
        ("all", ["decoder"], DECODER | ENCODER),
    ],
)
def test_each_way_changes_its_own_layers_and_resumes_exactly(
    cli, random_whisper, few, tmp_path, way, heads, learning
):
    more = ["--model.adaptation.blocks=1", "--model.adaptation.rank=2", "--checkpoint_seconds=0"]
    unbroken = adapt(way, random_whisper, few, tmp_path / "a", *more)
    assert list(e2e.load(unbroken).network.heads) == heads
    assert parts(changed(random_whisper, unbroken)) == learning
    with pytest.raises(MemoryError):
        adapt(way, random_whisper, few, tmp_path / "b", *more, *option("Crash", step=2))
    assert_same_run(adapt(way, random_whisper, few, tmp_path / "b", *more), unbroken)
    stored = torch.load(tmp_path / "a/checkpoints/last.ckpt")["state_dict"]
    assert "network.encoder.conv1.weight" not in stored
    scored = cli(
        "validate",
        f"--config=adapt/{way}",
        "--data.dir",
        few,
        "--trainer.default_root_dir",
        tmp_path / "a",
        *QUIET,
    )
    last = json.loads((tmp_path / "a/history.json").read_text())["rows"][-1]
    assert json.loads(scored.out)["dev_loss"] == pytest.approx(last["dev_loss"], rel=1e-4)


def test_a_new_ctc_head_of_characters_stays_out_of_a_transducers_search(toy_transducer, few, tmp_path):
    adapted = e2e.load(adapt("head", toy_transducer, few, tmp_path), search="transducer", ctc_weight=0.4)
    assert adapted.heads["ctc"].vocabulary is not adapted.heads["transducer"].vocabulary
    assert adapted.resolve(adapted.settings).ctc_weight == 0
    assert "ctc_weight" not in adapted.tunable(adapted.settings)


def test_lora_is_merged_as_a_change_of_low_rank(cli, random_whisper, few, tmp_path):
    model = adapt("lora", random_whisper, few, tmp_path, "--model.adaptation.rank=2")
    before, after = (e2e.load(each).network.state_dict() for each in (random_whisper, model))
    for layer in ("encoder.layers.0.fc1", "decoder.layers.0.encoder_attn.k_proj"):
        assert torch.linalg.matrix_rank(after[f"{layer}.weight"] - before[f"{layer}.weight"], atol=1e-6) == 2


def test_frames_are_merged_until_the_end_of_training_and_never_in_validation(
    random_whisper, few, tmp_path, monkeypatch
):
    calls = []
    embed = WhisperEncoder._embed

    def record(encoder, clip, padding):
        states, runs = embed(encoder, clip, padding)
        calls.append((encoder.training, len(states) / math.ceil(len(clip) / 2)))
        return states, runs

    monkeypatch.setattr(WhisperEncoder, "_embed", record)
    more = ["--model.adaptation.merged_frames=0.5", "--trainer.max_epochs=12"]
    adapt("all", random_whisper, few, tmp_path / "run", *more)
    kept_shares = [share for is_training, share in calls if is_training]
    assert kept_shares[len(kept_shares) // 2] == pytest.approx(0.5, abs=0.05)
    assert kept_shares[-1] == 1
    assert {share for is_training, share in calls if not is_training} == {1}


def test_few_passes_freeze_the_lowest_third_of_the_encoder(few, tmp_path):
    start = pretrained.whisper(tmp_path / "start", encoder_layers=3)
    model = adapt("all", start, few, tmp_path / "run", "--model.adaptation.few_passes=true")
    assert parts(changed(start, model)) == DECODER | {"encoder.layers.1", "encoder.layers.2"}


def test_keep_goes_part_of_the_way_back(random_whisper, few, tmp_path):
    models = [
        adapt("decoder", random_whisper, few, tmp_path / str(keep), f"--model.adaptation.keep={keep}")
        for keep in (0, 0.25)
    ]
    start, whole, kept = (
        e2e.load(each).network.decoder.layers[0].fc1.weight for each in (random_whisper, *models)
    )
    torch.testing.assert_close(kept, 0.25 * start + 0.75 * whole)


def test_keep_leaves_a_frozen_encoder_its_cache(random_whisper, few, tmp_path):
    start = load_for_finetuning(random_whisper)
    start.network.encoder.conv1.weight.data[0] = -0.0
    start.save(tmp_path / "start.e2e")
    model = adapt("decoder", tmp_path / "start.e2e", few, tmp_path / "a", "--model.adaptation.keep=0.2")
    cached = set((tmp_path / "a/cache").rglob("*.npy"))
    adapt("head", model, few, tmp_path / "b", f"--data.cache={tmp_path / 'a/cache'}")
    assert set((tmp_path / "a/cache").rglob("*.npy")) == cached


@pytest.mark.parametrize("as_written", [False, True])
def test_capitals_and_punctuation_reach_the_decoder_only_as_written(
    random_whisper, few, tmp_path, as_written
):
    styled = shutil.copytree(few, tmp_path / "styled")
    rows = [replace(row, text=row.text.capitalize() + ".") for row in read_manifest(few / "train.jsonl")]
    write_manifest(styled / "train.jsonl", rows)
    flag = f"--model.adaptation.as_written={as_written}"
    models = [
        adapt("polish", random_whisper, data, tmp_path / f"of-{data.name}", flag) for data in (few, styled)
    ]
    assert bool(changed(*models)) == as_written


@pytest.mark.parametrize("way", ["head", "lora", "all"])
def test_a_ctc_model_gains_the_letters_that_it_lacks(random_wav2vec2, few, tmp_path, way):
    model = e2e.load(
        adapt(
            way, random_wav2vec2, few, tmp_path, "--model.optimization.lr=1e-9", "--model.adaptation.lr=1e-9"
        )
    )
    assert model.tokenizer.alphabet == set("abcde")
    clip = read_clip(read_manifest(few / "dev.jsonl")[0], RATE)
    before, after = (
        torch.tensor(each.encode([clip])[0].outputs["ctc"]) for each in (e2e.load(random_wav2vec2), model)
    )
    torch.testing.assert_close(after[:, :-1].log_softmax(-1), before, atol=1e-4, rtol=0)


def test_an_encoder_alone_learns_the_language_and_its_model_needs_nothing_else(cli, toy_data, tmp_path):
    start = pretrained.ctc(tmp_path / "encoder", "wav2vec2-bert", head=False)
    model = adapt("head", start, toy_data, tmp_path / "run", "--trainer.max_epochs=4", "--data.speeds=[1]")
    shutil.rmtree(start)
    assert cli("evaluate", model, toy_data / "test.jsonl", "--out", tmp_path / "r").status == 0
    assert json.loads((tmp_path / "r/result.json").read_text())["cer"] < 0.1


@pytest.mark.parametrize(("way", "cached"), [("joint", 2 * 6 + 2), ("lora", 6 + 2)])
def test_two_ranks_share_the_cache_and_wait_for_no_unused_weight(random_whisper, few, tmp_path, way, cached):
    arguments = tiny.fit_arguments(
        f"adapt/{way}", few, tmp_path, *BRIEF, f"--model.init_from={random_whisper}"
    )
    on_two_ranks(*arguments)
    assert parts(changed(random_whisper, tmp_path)) >= DECODER
    assert len(list((tmp_path / "cache").rglob("*.npy"))) == cached


def test_a_checkpoint_refuses_a_start_that_has_changed(cli, few, tmp_path):
    start = pretrained.whisper(tmp_path / "start")
    adapt("decoder", start, few, tmp_path)
    pretrained.whisper(start, seed=1)
    refused = cli("validate", "--data.dir", few, "--trainer.default_root_dir", tmp_path)
    assert (refused.status, "no longer the model" in refused.err) == (2, True)


def test_the_cache_serves_no_other_model_or_audio(random_whisper, few, tmp_path):
    data = shutil.copytree(few, tmp_path / "data")
    take = PerturbedUtterance(read_manifest(data / "train.jsonl")[0])

    def states(model):
        return EncoderOutputCache(tmp_path / "cache", load_for_finetuning(model).network).encoder_output(take)

    first = states(random_whisper)
    np.testing.assert_array_equal(states(random_whisper), first)
    assert len(list((tmp_path / "cache").rglob("*.npy"))) == 1
    assert not np.array_equal(states(pretrained.whisper(tmp_path / "other", seed=1)), first)
    status = os.stat(path := take.utterance.audio)  # noqa: PTH116
    soundfile.write(path, soundfile.read(path)[0][::-1], RATE)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert not np.array_equal(states(random_whisper), first)


@pytest.mark.parametrize("model", ["random_whisper", "random_wav2vec2"])
def test_clips_that_are_encoded_side_by_side_get_their_own_states(model, few, tmp_path, request, monkeypatch):
    network = Adaptation("head").bare(load_for_finetuning(request.getfixturevalue(model)))
    takes = [
        PerturbedUtterance(row, speed) for row in read_manifest(few / "train.jsonl") for speed in (0.9, 1.1)
    ]
    alone, together = (EncoderOutputCache(tmp_path / name, network) for name in ("alone", "together"))
    monkeypatch.setattr("e2e.training.encoder_cache._BATCH_SECONDS", 2)
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        together.fill(takes)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(threads)
    assert len(list(together.folder.rglob("*.npy"))) == len(takes)
    for take in takes:
        np.testing.assert_allclose(together.encoder_output(take), alone.encoder_output(take), atol=4e-3)


def test_a_transcript_is_punctuated_once_for_each_text(random_whisper, few, tmp_path, monkeypatch):
    whisper, rows = load_for_finetuning(random_whisper), read_manifest(few / "train.jsonl")
    cache = EncoderOutputCache(tmp_path, Adaptation("head").bare(whisper))
    first = punctuated(whisper, cache, rows)
    assert first != rows
    monkeypatch.setattr(whisper.heads["attention"], "punctuate", lambda _, texts, __: ["anew"] * len(texts))
    again = punctuated(whisper, cache, [replace(rows[0], text="another text"), *rows[1:]])
    assert again == [replace(rows[0], text="anew"), *first[1:]]


def test_what_cannot_work_is_said_before_training(
    cli, random_whisper, random_wav2vec2, few, tmp_path, monkeypatch
):
    def fit(start, *more, data=few):
        arguments = tiny.fit_arguments("adapt/decoder", data, tmp_path / "run", *BRIEF, "--overwrite", *more)
        return cli(*arguments, "--model.init_from", start)

    assert "no decoder to adapt" in fit(random_wav2vec2).err
    assert (
        "written in Cyrillic letters, and the transcripts in Latin"
        in fit(random_whisper, "--model.adaptation.language=ru").err
    )
    with monkeypatch.context() as patch:
        patch.setattr(
            shutil, "disk_usage", lambda _, usage=shutil.disk_usage(tmp_path): usage._replace(free=1000)
        )
        assert "GB free" in fit(random_whisper).err
    assert not (tmp_path / "run/model.e2e").exists()

    data = shutil.copytree(few, tmp_path / "data")
    soundfile.write(data / "long.wav", np.random.default_rng(0).normal(0, 0.1, 4 * RATE), RATE)
    long = e2e.data.manifest.Utterance("long", str(data / "long.wav"), "bad", 4.0)
    write_manifest(data / "train.jsonl", [*read_manifest(data / "train.jsonl"), long])
    done = fit(random_whisper, "--model.adaptation.language=wo", data=data)
    assert done.status == 0
    assert "1 train utterances of over 3 s (long)" in done.err
    assert "lacks the language wo" in done.err
    assert "from ru" not in done.err
    assert e2e.load(tmp_path / "run").transcribe(data / "audio/dev000.wav").language == "wo"
