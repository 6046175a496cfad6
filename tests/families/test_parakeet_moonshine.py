"""Parakeet and Moonshine against transformers, on tiny models that have learnt the toy language a little."""

import itertools
import math

import numpy as np
import pytest
import torch
import transformers as hf

import e2e
from e2e.audio.reading import Clip
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.families.parakeet.transducer import ParakeetTransducer, tdt_loss
from e2e.recognizers.backends.torch.heads import TorchTransducer
from e2e.search.transducer.label_synchronous import LabelSynchronousTransducer
from tests import pretrained
from tests.tones import RATE, say, write_corpus

KINDS = ("tdt", "rnnt", "ctc", "moonshine")
CLIPS = [Clip(say(text, np.random.default_rng(0))) for text in ("bad ace", "cab", "dab bed cab ace")]


def random_model(folder, kind):
    return pretrained.moonshine(folder) if kind == "moonshine" else pretrained.parakeet(folder, kind)


def transformers_tokens(folder, samples, vocabulary):
    name = hf.AutoConfig.from_pretrained(folder).architectures[0]
    model = getattr(hf, name).from_pretrained(folder).eval()
    inputs = hf.AutoFeatureExtractor.from_pretrained(folder)(samples, sampling_rate=RATE, return_tensors="pt")
    output = model.generate(**inputs, **{"max_new_tokens": 30} if "Moonshine" in name else {})
    tokens = getattr(output, "sequences", output)[0].tolist()
    tokens = [token for token, _ in itertools.groupby(tokens)] if "CTC" in name else tokens
    return tuple(token for token in tokens if vocabulary.spellings[token])


@pytest.mark.parametrize("kind", KINDS)
def test_the_encoder_gives_each_clip_of_a_batch_what_transformers_gives_it_alone(kind, tmp_path):
    folder = random_model(tmp_path, kind)
    network = e2e.load(folder).network
    peer = getattr(hf, hf.AutoConfig.from_pretrained(folder).architectures[0]).from_pretrained(folder).eval()
    extract = hf.AutoFeatureExtractor.from_pretrained(folder)
    samples = torch.nn.utils.rnn.pad_sequence(
        [torch.tensor(clip.samples) for clip in CLIPS], batch_first=True
    )
    with torch.no_grad():
        memory, frames = network(samples, torch.tensor([len(clip.samples) for clip in CLIPS]))
        for clip, ours, count in zip(CLIPS, memory, frames, strict=True):
            theirs = getattr(peer, "model", peer).encoder(
                **extract(clip.samples, sampling_rate=RATE, return_tensors="pt")
            )
            assert count == (len(theirs[0][0]) if kind == "moonshine" else theirs.attention_mask.sum())
            torch.testing.assert_close(
                ours[:count], theirs.last_hidden_state[0, :count], atol=2e-3, rtol=2e-3
            )


def test_a_transducer_without_durations_writes_transformers_tokens(tmp_path):
    model = e2e.load(pretrained.parakeet(tmp_path, "rnnt"))
    head = model.heads["transducer"]
    for clip, encoding in zip(CLIPS, model.encode(CLIPS), strict=True):
        tokens = head._best_path(head.output(encoding).memory).tokens
        expected = transformers_tokens(tmp_path, clip.samples, model.tokenizer)
        assert tokens[: len(expected)] == expected != ()


@pytest.mark.parametrize("kind", ["tdt", "ctc", "moonshine"])
def test_a_model_is_adapted_searched_aligned_and_exported_both_ways(cli, kind, tmp_path):
    toy_data = write_corpus(tmp_path / "data", train=4, dev=1, test=0)
    options = {
        "model.adaptation.lr": 0.01,
        "trainer.max_epochs": 70,
        "data.speeds": [1],
        "data.batch_seconds": 12,
    }
    options |= {
        "trainer.check_val_every_n_epoch": 70,
        "model.augmentation.time_masks": 0,
        "model.augmentation.band_masks": 0,
    }
    flags = [f"--{key}={value}" for key, value in options.items()]
    flags += ["--data.dir", toy_data, "--trainer.default_root_dir", tmp_path / "run"]
    done = cli(
        "fit", "--config", "adapt/all", "--model.init_from", random_model(tmp_path / "start", kind), *flags
    )
    assert done.status == 0, done.err
    model = e2e.load(tmp_path / "run" / "model.e2e")
    utterances = read_manifest(toy_data / "train.jsonl")
    clips = [read_clip(each, RATE) for each in utterances]
    encoded = model.encode(clips)
    found = model.decode(encoded, model.settings)
    assert e2e.score([each.text for each in utterances], [each.text for each in found]).cer < 0.5
    for clip, hypothesis in zip(clips, found, strict=True):
        times = [0, *(time for word in hypothesis.words for time in (word.start, word.end))]
        assert [word.text for word in hypothesis.words] == hypothesis.text.split()
        assert times == sorted(times) and times[-1] <= len(clip.samples) / RATE + 0.1
    assert [word.text for word in model.align(encoded[0], "bad ace").words] == ["bad", "ace"]

    (tmp_path / "text.txt").write_text("bad ace\nace bad\n")
    assert cli("lm", "ngram", tmp_path / "text.txt", "--out", tmp_path / "lm.bin").status == 0
    closed = model.decode(encoded, model.settings.updated(lm=tmp_path / "lm.bin", closed_vocabulary=True))
    assert (
        set() < {word.lower().strip(".") for each in closed for word in each.text.split()} <= {"bad", "ace"}
    )
    word = found[0].words[0].text
    (biased,) = model.decode(encoded[:1], model.settings.updated(hotwords=(word.upper(),)))
    assert word.upper() in biased.text and biased.parts["hotwords"] > 0

    e2e.export(model, tmp_path / "theirs", format="transformers")
    greedy = model.decode(encoded, model.settings.updated(search="greedy"))
    for clip, hypothesis in zip(clips[:3], greedy, strict=False):
        assert (
            hypothesis.tokens == transformers_tokens(tmp_path / "theirs", clip.samples, model.tokenizer) != ()
        )
    e2e.export(model, tmp_path / "onnx")
    assert [each.text for each in e2e.load(tmp_path / "onnx").recognize(clips)] == [
        each.text for each in found
    ]


def paths(frames, count, durations):
    """Yield each way to write `count` tokens, as (frame, tokens so far, is blank, duration's number) arcs."""

    def extend(frame, written, arcs):
        if frame >= frames:
            yield from [arcs] if written == count else []
            return
        for is_blank, (choice, jump) in itertools.product((True, False), enumerate(durations or [0])):
            if is_blank or written < count:
                arc = frame, written, is_blank, choice
                yield from extend(frame + max(jump, is_blank), written + (not is_blank), [*arcs, arc])

    return extend(0, 0, [])


@pytest.mark.parametrize("durations", [[0, 1, 2], [1, 2], []])
@pytest.mark.parametrize("sentence", [[], [1], [0, 1, 1]])
def test_the_loss_and_the_search_sum_over_all_alignments(durations, sentence):
    torch.manual_seed(0)
    frames, blank = 4, 2
    head = ParakeetTransducer(3, 3, 8, 2, durations, 10).requires_grad_(False)
    encoded = torch.randn(frames, 8)
    predicted, _ = head.predict(torch.tensor([[blank, *sentence]]), torch.zeros(1, head.predictor.state_size))
    scores = head.join(encoded[:, None], predicted)

    def total(arcs_of_paths):
        return math.log(
            sum(
                math.exp(
                    sum(
                        scores[t, u, blank if b else sentence[u]] + (scores[t, u, 3 + d] if durations else 0)
                        for t, u, b, d in arcs
                    )
                )
                for arcs in arcs_of_paths
            )
        )

    every = list(paths(frames, len(sentence), durations))
    search = LabelSynchronousTransducer(TorchTransducer(head), blank, durations)
    log_probs, _ = search.teacher_force(encoded.numpy(), np.array([[blank, *sentence, blank]]), 1)
    assert log_probs.sum() == pytest.approx(total(every), abs=1e-4)
    # In training, a blank must advance, and must end the path exactly after the last frame.
    jumps = durations or [1]
    strict = [
        arcs
        for arcs in every
        if arcs[-1][2]
        and arcs[-1][0] + jumps[arcs[-1][3]] == frames
        and all(jumps[d] for _, _, b, d in arcs if b)
    ]
    emit = scores[:, range(len(sentence)), sentence]
    assert -tdt_loss(emit, scores[..., blank], scores[..., 3:], durations) == pytest.approx(
        total(strict), abs=1e-4
    )


def test_an_alphabet_that_the_tokens_lack_is_refused_before_training(cli, toy_data, tmp_path):
    rows = (toy_data / "train.jsonl").read_text().replace('"text": "', '"text": "щи ')
    (manifest := toy_data / "cyrillic.jsonl").write_text(rows)
    try:
        done = cli(
            "run", manifest, "--from", pretrained.parakeet(tmp_path / "start"), "--out", tmp_path / "run"
        )
    finally:
        manifest.unlink()
    assert done.status == 2 and "has no tokens for the letters щ, и" in done.err


@pytest.mark.parametrize("kind", ["tdt", "ctc"])
def test_a_run_adapts_parakeet_with_its_own_head(cli, kind, tmp_path, monkeypatch):
    for module in ("tuning.objective", "report.page"):
        monkeypatch.setattr(f"e2e.evaluation.{module}.tuning_chart", lambda *_: None)
    data = write_corpus(tmp_path / "data", train=4, dev=2, test=2)
    start = pretrained.parakeet(tmp_path / "start", kind)
    brief = ["--no-baselines", "--time", "5m", "--trainer.max_steps", 1, "--data.speeds", "[1]"]
    done = cli("run", data, "--from", start, "--out", tmp_path / "run", *brief)
    assert done.status == 0, done.err
    before, after = (e2e.load(each) for each in (start, tmp_path / "run" / "model.e2e"))
    assert list(after.heads) == list(before.heads) and after.tokenizer.pieces == before.tokenizer.pieces
