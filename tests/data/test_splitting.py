import shutil
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import e2e
from e2e.data.manifest import Utterance
from e2e.data.prepare import earlier_data, source_fingerprint
from e2e.data.splitting import complete_splits
from lm.support.errors import InputError
from tests.data.corpora import lay_out, spoken, written


def split(speakers, earlier=None):
    clips = [
        Utterance(f"u{n}", f"/{n}.wav", f"text {n}", 1.0, speaker=f"s{s}") for n, s in enumerate(speakers)
    ]
    return complete_splits({"train": clips, "dev": [], "test": []}, earlier)[0]


def ids(splits):
    return {name: {each.id for each in utterances} for name, utterances in splits.items()}


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 9), max_size=40), st.lists(st.integers(0, 30), max_size=60))
def test_added_clips_move_no_old_one_and_divide_no_speaker(old, new):
    old = [0, 1, 2, *old]
    before = split(old)
    after = split(old + new, before)
    assert all(ids(before)[name] <= ids(after)[name] for name in before)
    assert sum(map(len, after.values())) == len(old + new)
    speakers = [{each.speaker for each in utterances} for utterances in after.values()]
    assert sum(map(len, speakers)) == len(set(old + new))


def test_without_the_earlier_splits_a_training_clip_would_move():
    old = [n // 5 for n in range(50)]
    grown = old + [0] * 100
    before = split(old)
    assert not ids(before)["train"] <= ids(split(grown))["train"]
    assert ids(before)["train"] <= ids(split(grown, before))["train"]


def test_dev_and_test_grow_with_the_corpus():
    after = split([n // 5 for n in range(500)], split([n // 5 for n in range(50)]))
    assert len(after["dev"]) == len(after["test"]) == 50


def test_clips_keep_their_splits_in_place_and_in_a_moved_copy(tmp_path):
    corpus = lay_out(tmp_path / "corpus", spoken(list("abcdefghij")))
    run = tmp_path / "run"
    e2e.prepare(corpus, run / "data")
    before = ids(written(run / "data"))
    lay_out(corpus, spoken(list("klmnopqrstuvwxyz")))
    moved = shutil.copytree(corpus, tmp_path / "moved")

    (run / "model.e2e").touch()
    assert earlier_data(run) == earlier_data(run / "model.e2e") == run / "data"
    assert earlier_data("openai/whisper-base") is None
    e2e.prepare(moved, tmp_path / "second", keep_splits=run)
    assert "keep the split that they had before: 10" in str(e2e.prepare(corpus, run / "data"))
    for out in (tmp_path / "second", run / "data"):
        after = ids(written(out))
        assert all(before[name] < after[name] for name in before)


def sentences(prefix, count):
    """Return a corpus whose clips are called 0, 1, 2 and so on, and whose speakers are s0, s1 and so on."""
    rows = [
        {"audio": f"{n}.wav", "text": f"{prefix} says the number {n}", "speaker": f"s{n // 3}"}
        for n in range(count)
    ]
    return {f"{n}.wav": 0.1 for n in range(count)} | {"all.jsonl": rows}


def split_of_texts(out):
    return {each.text: name for name, utterances in written(out).items() for each in utterances}


def test_among_many_speakers_a_clip_keeps_its_split_without_the_earlier_manifests():
    before = ids(split([n // 2 for n in range(200)]))
    after = ids(split([n // 2 for n in range(200)] + [n % 150 for n in range(300)]))
    assert all(before[name] < after[name] for name in before)


def test_an_added_source_moves_no_clip_and_shares_no_id_or_speaker(cli, tmp_path):
    first = lay_out(tmp_path / "first", sentences("ann", 15))
    second = shutil.make_archive(tmp_path / "second", "zip", lay_out(tmp_path / "b", sentences("bo", 12)))
    third = shutil.make_archive(tmp_path / "third", "zip", lay_out(tmp_path / "c", sentences("cy", 2)))
    e2e.prepare(first, tmp_path / "one")
    result = cli("prepare", second, first, third, "--out", tmp_path / "all")
    assert result.status == 0 and "first-s0" in result.out and f"{third}: the column `text`" in result.out
    splits = split_of_texts(tmp_path / "all")
    assert splits.items() >= split_of_texts(tmp_path / "one").items()
    assert {split for text, split in splits.items() if text.startswith("bo")} == {"train", "dev", "test"}
    clips = [each for utterances in written(tmp_path / "all").values() for each in utterances]
    assert len(clips) == len({each.id for each in clips}) == 29
    assert len({each.speaker for each in clips}) == 5 + 4 + 1
    assert all(Path(each.audio).is_file() for each in clips)


def test_a_source_named_test_is_the_test_set_and_a_repeated_clip_counts_once(tmp_path):
    train = lay_out(tmp_path / "train", sentences("ann", 12))
    test = lay_out(tmp_path / "test", sentences("bo", 4))
    result = e2e.prepare([train, test, train / "all.jsonl", train], tmp_path / "out")
    assert {each.text.split()[0] for each in written(tmp_path / "out")["test"]} == {"bo"}
    assert [split.utterances for split in result.splits.values()] == [9, 3, 4]


def test_a_choice_of_text_need_only_fit_one_source(tmp_path):
    first = lay_out(tmp_path / "first", sentences("ann", 3))
    second = lay_out(tmp_path / "second", {"a.wav": 1, "a.fr": "bonjour à tous", "a.ln": "mbote na bino"})
    e2e.prepare([first, second], tmp_path / "out", text="*.ln")
    assert "mbote na bino" in split_of_texts(tmp_path / "out")
    assert source_fingerprint([first]) == source_fingerprint(first)
    assert source_fingerprint([first, second], text="*.ln") != source_fingerprint(
        [first, second], text="*.fr"
    )
    with pytest.raises(InputError, match="--text words: matches no"):
        e2e.prepare([first, lay_out(tmp_path / "third", spoken(["a"]))], tmp_path / "out", text="words")


def test_no_later_run_tests_on_what_the_first_trained_on(tmp_path):
    first = lay_out(tmp_path / "first", sentences("ann", 15))
    other = lay_out(tmp_path / "other", sentences("bo", 15))
    e2e.prepare(first, tmp_path / "1")
    e2e.prepare(other, tmp_path / "2", keep_splits=tmp_path / "1")
    trained = {text for text, split in split_of_texts(tmp_path / "1").items() if split == "train"}
    (first / "all.jsonl").rename(first / "test.jsonl")

    e2e.prepare([other, first], tmp_path / "3", keep_splits=tmp_path / "2")
    splits = split_of_texts(tmp_path / "3")
    assert {splits[text] for text in trained} == {"train"}
    assert {split for text, split in splits.items() if "ann" in text and text not in trained} == {"test"}
    with pytest.raises(InputError, match="none are left for dev and test"):
        e2e.prepare(tmp_path / "1" / "train.jsonl", tmp_path / "4", keep_splits=tmp_path / "1")


def test_a_recording_that_is_segmented_again_keeps_its_training_audio_in_train():
    def clips(shift):
        return [Utterance(f"u{n}", "/talk.wav", f"text {n}", 1.5, 2 * n + shift) for n in range(30)]

    before = complete_splits({"train": clips(0), "dev": [], "test": []})[0]
    after = complete_splits({"train": clips(0.2), "dev": [], "test": []}, before)[0]
    assert ids(after) == ids(before)
