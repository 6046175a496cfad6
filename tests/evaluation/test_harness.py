import json
import shutil

import numpy as np
import pytest
import soundfile

from e2e import InputError
from e2e.evaluation import dataset, harness
from e2e.evaluation.harness import evaluate
from e2e.evaluation.tuning.tuner import tune
from tests import tones
from tests.evaluation.fakes import Scripted, read_rows, write_set

REFERENCES = {"a": "Errors are common here.", "b": "yes", "c": "", "d": "one two", "e": "go"}
HYPOTHESES = {"a": "his errors are comma here", "b": "yes", "c": "uh", "d": "", "e": "go"}


@pytest.fixture
def manifest(tmp_path):
    return write_set(tmp_path / "data", REFERENCES)


def scripted(**settings):
    return Scripted(lambda name, _: HYPOTHESES[name], **settings)


def test_result_holds_the_counts_the_speed_and_the_resolved_settings(manifest, tmp_path):
    evaluate(scripted(), manifest, tmp_path / "greedy")
    result = json.loads((tmp_path / "greedy" / "result.json").read_text())
    counts = [result[key] for key in ("substitutions", "deletions", "insertions", "words", "utterances")]
    assert counts == [1, 2, 2, 8, 5]
    assert result["wer_ci95"][0] < result["wer"] == 5 / 8 < result["wer_ci95"][1]
    assert result["rtf"] == pytest.approx(result["decode_seconds"] / result["audio_seconds"])
    assert (result["version"], result["name"], result["settings"]["beam"]) == (1, "greedy", 4)


def test_rows_follow_the_manifest_and_carry_the_evidence(manifest, tmp_path):
    evaluate(scripted(nbest=2, batch_size=2), manifest, tmp_path / "out")
    rows = read_rows(tmp_path / "out" / "hyp.jsonl")
    assert [(row["id"], row["text"]) for row in rows] == list(HYPOTHESES.items())
    assert rows[0]["reference"] == "errors are common here"
    assert rows[1]["words"] == [
        {"text": "yes", "start": 0, "end": round(rows[1]["duration"], 3), "confidence": 0.75}
    ]
    assert rows[1]["parts"] == {"ctc": -2, "lm": -1}
    assert [other["text"] for other in rows[1]["nbest"]] == ["yes", "other"]


def test_score_agrees_with_evaluate(manifest, tmp_path, cli):
    result = evaluate(scripted(), manifest, tmp_path / "out").result
    scored = json.loads(cli("score", manifest, tmp_path / "out", "--json").out)
    del scored["confusions"]
    assert scored == {key: result[key] for key in scored}


def test_batches_are_sorted_by_length_and_bounded(manifest, monkeypatch):
    data = dataset.EvaluationSet(manifest, scripted(batch_size=2))
    batches = [[len(clip.samples) for clip in clips] for _, clips in data.batches()]
    lengths = [length for batch in batches for length in batch]
    assert list(map(len, batches)) == [2, 2, 1]
    assert lengths == sorted(lengths, reverse=True)
    monkeypatch.setattr(dataset, "MAX_BATCH_SECONDS", 0.01)
    monkeypatch.setattr("e2e.recognizers.base.Recognizer.max_batch_seconds", 0.01)
    assert [len(clips) for _, clips in data.batches()] == [1] * 5


def test_a_speakers_clips_arrive_together_up_to_a_limit(manifest, monkeypatch):
    recognizer = scripted(batch_size=1)
    recognizer.pools_speakers = True
    data = dataset.EvaluationSet(manifest, recognizer)
    assert sorted(sorted(positions) for positions, _ in data.batches()) == [[0, 2, 4], [1, 3]]
    monkeypatch.setattr(dataset, "MAX_SPEAKER_BATCH_SECONDS", 0.01)
    assert sorted(positions for positions, _ in data.batches()) == [[0], [1], [2], [3], [4]]


def test_a_long_recording_is_cut_for_evaluate_and_refused_by_tune(tmp_path):
    manifest = write_set(tmp_path, {"talk": "bad " * 200})
    soundfile.write(tmp_path / "0.wav", tones.say("bad " * 250, np.random.default_rng(0)), tones.RATE)
    recognizer = Scripted(lambda *_: "bad " * 40)
    evaluate(recognizer, manifest, tmp_path / "out")
    (row,) = read_rows(tmp_path / "out" / "hyp.jsonl")
    assert max(recognizer.seconds) < 60 < dataset.MAX_CLIP_SECONDS < sum(recognizer.seconds)
    assert row["words"][-1]["end"] > dataset.MAX_CLIP_SECONDS
    with pytest.raises(InputError, match="Cut talk with e2e align"):
        tune(recognizer, manifest, tmp_path / "tuned.yaml")


def test_the_first_calls_set_up_is_not_timed(manifest, tmp_path, monkeypatch):
    clock = [0.0]

    def script(name, _):
        clock[0] += 1 if clock[0] else 100
        return HYPOTHESES[name]

    monkeypatch.setattr(harness.time, "perf_counter", lambda: clock[0])
    assert evaluate(Scripted(script), manifest, tmp_path / "out").result["decode_seconds"] == 5


def test_every_bad_file_is_named_and_nothing_is_written(manifest, tmp_path):
    (manifest.parent / "1.wav").unlink()
    (manifest.parent / "3.wav").write_text("not audio")
    with pytest.raises(InputError, match=r"(?s)2 of 5.*1\.wav.*3\.wav"):
        evaluate(scripted(), manifest, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_failure_leaves_the_earlier_result_whole(manifest, tmp_path, monkeypatch):
    out = tmp_path / "out"
    evaluate(scripted(), manifest, out)
    before = {path: path.read_bytes() for path in out.iterdir()}

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(harness, "_score_and_parts", full_disk)
    with pytest.raises(OSError, match="No space"):
        evaluate(Scripted(lambda *_: "other words"), manifest, out)
    assert {path: path.read_bytes() for path in out.iterdir()} == before


def test_the_fingerprint_follows_content_and_not_place_or_order(manifest, tmp_path):
    def fingerprint(path):
        return dataset.EvaluationSet(path, scripted()).fingerprint

    moved = shutil.copytree(manifest.parent, tmp_path / "moved") / manifest.name
    moved.write_text("".join(reversed(moved.read_text().splitlines(keepends=True))))
    assert fingerprint(moved) == fingerprint(manifest)
    assert fingerprint(write_set(tmp_path / "noisy", REFERENCES, seed=1)) != fingerprint(manifest)
    assert fingerprint(write_set(tmp_path / "edited", REFERENCES | {"b": "no"})) != fingerprint(manifest)


def test_cer_is_the_headline_for_chinese(tmp_path):
    manifest = write_set(tmp_path, {"a": "今天天气很好。"})
    result = evaluate(Scripted(lambda *_: "今天 天汽 很好"), manifest, tmp_path / "out").result
    assert (result["headline"], result["cer"]) == ("cer", 1 / 6)


def test_the_history_and_the_trials_are_found(manifest, tmp_path):
    history = {"version": 1, "seconds": 2.0, "rows": [{"epoch": 0, "train_loss": 1.5}]}
    (tmp_path / "history.json").write_text(json.dumps(history))
    tune(scripted(), manifest, tmp_path / "tuned.yaml", trials=3)  # so few utterances allow only one
    files = {"model": tmp_path / "model.e2e", "config": tmp_path / "tuned.yaml"}
    result = evaluate(scripted(), manifest, tmp_path / "out", **files).result
    assert result["training"] == history
    assert [trial["rate"] for trial in result["tuning"]["trials"]] == [5 / 8]
    assert not evaluate(scripted(), manifest, tmp_path / "hmm", model=tmp_path / "hmm.e2e").result["training"]


def test_a_damaged_history_costs_only_a_warning(manifest, tmp_path, caplog):
    (tmp_path / "history.json").write_text('{"version": 1, "ro')
    assert evaluate(scripted(), manifest, tmp_path / "out", model=tmp_path / "model.e2e").result["words"] == 8
    assert "history.json: is cut off" in caplog.text


def test_evaluate_and_tune_keep_the_meaning_and_warn_once(tmp_path, caplog):
    references = {"a": "Irak -5", "b": "%21 & $5"}
    heard = {"a": "ırak 5", "b": "yüzde yirmi bir beş dolar"}
    manifest = write_set(tmp_path / "data", references)
    model = Scripted(lambda name, _: heard[name], language="tr")
    assert tune(model, manifest, None, trials=2).rate == 1 / 4
    assert evaluate(model, manifest, None).result["wer"] == 1 / 4
    assert sum("& (1)" in message for message in caplog.messages) == 1
