import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rapidfuzz.distance import Levenshtein
from scipy.stats import mannwhitneyu

from benchmarks.ctc_decoders import read_lm_text, read_task
from e2e import InputError
from e2e.search import CtcBeamSearch
from e2e.text.tokenizer import Tokenizer
from tests.ctc import LETTERS, all_sequences, noise, piece_lm, spoken, text_score, word_lm, words_of

TINY = ("a ab ba", "ab ab b", "aab a ba", "b a")
seeds = st.integers(0, 10_000)


@pytest.fixture(scope="module")
def english():
    return word_lm("the cat sat", "the cat ran", "a cat sat on the mat", "the dog sat", "new york")


def assert_finds_the_best(log_probs, labels, blank, beam, **options):
    sequences = all_sequences(log_probs, blank)
    scores = {tokens: ctc + text_score(tokens, labels, **options) for tokens, ctc in sequences.items()}
    by_text = {}
    for tokens in sorted(scores, key=scores.get, reverse=True):
        by_text.setdefault(" ".join(words_of(tokens, labels)), scores[tokens])
    expected = [(text, score) for text, score in by_text.items() if score > -np.inf][:3]
    found = CtcBeamSearch(labels, blank, beam=beam, nbest=3, **options).decode(log_probs)
    assert [other.text for other in found.nbest] == [text for text, _ in expected]
    assert [other.score for other in found.nbest] == pytest.approx([score for _, score in expected], abs=1e-4)
    assert found.parts["ctc"] == pytest.approx(sequences[found.tokens], abs=1e-4)


@given(seeds, st.integers(0, 5), st.integers(0, 3))
def test_without_an_lm_it_agrees_with_exhaustive_search(seed, frames, blank):
    labels = ["a", "b", " "]
    labels.insert(blank, "_")
    assert_finds_the_best(noise(seed, frames, 4), labels, blank, beam=400, length_bonus=0.4)


@pytest.mark.parametrize("labels", [["", " ", "a", "b"], ["", "▁a", "b", "▁ba"]])
@given(
    seed=seeds, order=st.integers(1, 3), closed=st.booleans(), hotwords=st.sampled_from([(), ("bb", "a b")])
)
def test_with_a_word_lm_it_agrees_with_exhaustive_search(labels, seed, order, closed, hotwords):
    options = {"lm_weight": 0.8, "length_bonus": 1.5, "unknown_penalty": 0.5, "hotword_weight": 2.0}
    options |= {"lm": word_lm(*TINY, order=order), "closed_vocabulary": closed, "hotwords": hotwords}
    assert_finds_the_best(noise(seed, 5, 4), labels, 0, beam=400, **options)


def test_with_a_piece_lm_it_agrees_with_exhaustive_search():
    tokenizer = Tokenizer.train(TINY)
    model, labels = piece_lm(tokenizer, *TINY), ["", *tokenizer.pieces[3:]]
    for seed in range(20):
        assert_finds_the_best(
            noise(seed, 5, 4), labels, 0, beam=400, lm=model, lm_weight=0.6, length_bonus=0.5
        )


def test_a_beam_that_has_to_prune_still_finds_the_best():
    labels, options = ["", " ", "a", "b"], {"lm_weight": 0.8, "length_bonus": 1.0, "unknown_penalty": 2.0}
    model = word_lm(*TINY)
    search = CtcBeamSearch(labels, 0, model, beam=64, **options)
    for seed in range(15):
        log_probs = noise(seed, 6, 4)
        sequences = all_sequences(log_probs, 0)
        best = max(ctc + text_score(tokens, labels, model, **options) for tokens, ctc in sequences.items())
        assert search.decode(log_probs).score == pytest.approx(best, abs=1e-4)


@given(
    seeds, st.integers(0, 60), st.sampled_from([1, 2, 7, 100]), st.sampled_from([0.1, 3, 30]), st.booleans()
)
def test_any_hypothesis_is_sound(english, seed, frames, beam, sharpness, closed):
    search = CtcBeamSearch(
        LETTERS,
        0,
        english,
        0.5,
        1.0,
        beam,
        closed_vocabulary=closed,
        hotwords=["a b"],
        nbest=4,
        frame_seconds=0.5,
    )
    found = search.decode(noise(seed, frames, len(LETTERS), sharpness))
    assert found.nbest[0].text == found.text
    assert len({other.text for other in found.nbest}) == len(found.nbest) <= 4
    assert np.all(np.diff([other.score for other in found.nbest]) <= 0)
    for other in found.nbest:
        assert np.isfinite(other.score) and sum(other.parts.values()) == pytest.approx(other.score)
        assert other.parts["lm"] == pytest.approx(0.5 * english.score(other.text.split()), abs=1e-3)
        assert [word.text for word in other.words] == other.text.split() == words_of(other.tokens, LETTERS)
        times = [time for word in other.words for time in (word.start, word.end)]
        assert np.all(np.diff([0, *times, frames * 0.5]) >= 0)
        assert all(word.start < word.end and 0 <= word.confidence <= 1 for word in other.words)


def test_weight_0_and_bonus_0_give_exactly_the_result_without_an_lm(english):
    batch = [noise(seed, 40, len(LETTERS), 3) for seed in range(5)]
    expected = CtcBeamSearch(LETTERS, beam=8).decode_batch(batch)
    assert CtcBeamSearch(LETTERS, 0, english, 0, 0, 8).decode_batch(batch) == expected


def test_batches_and_threads_change_nothing(english):
    batch = [noise(frames, frames, len(LETTERS), 3) for frames in (3, 200, 0, 17, 1)]
    search = CtcBeamSearch(LETTERS, 0, english)
    alone = [search.decode(log_probs) for log_probs in batch]
    assert search.decode_batch(batch) == search.decode_batch(iter(batch), threads=3) == alone
    assert search.decode_texts(batch, threads=2) == [hypothesis.text for hypothesis in alone]
    assert search.decode_batch([]) == []


def test_the_lm_settles_a_doubt_and_the_confidence_shows_it(english):
    log_probs = spoken([*"the ", {"c": 0.4, "k": 0.6}, *"at ", {"s": 0.5, "m": 0.5}, *"at"])
    assert CtcBeamSearch(LETTERS).decode(log_probs).text.startswith("the kat")
    the, cat, sat = CtcBeamSearch(LETTERS, 0, english).decode(log_probs).words
    assert (the.text, cat.text, sat.text) == ("the", "cat", "sat")
    assert the.confidence > 0.95 > cat.confidence > sat.confidence


def test_a_rival_lowers_the_confidence_of_the_words_it_differs_in_only():
    model = word_lm("a b c d", "a bc d")
    log_probs = spoken([*"a b", {" ": 0.5, "_": 0.5}, *"c ", {" ": 0.5, "_": 0.5}, "d"])
    words = CtcBeamSearch(LETTERS, 0, model, 0.1, 1.0).decode(log_probs).words
    assert {word.text: word.confidence > 0.95 for word in words} == {
        "a": True,
        "b": False,
        "c": False,
        "d": True,
    }


def test_n_best_keeps_early_doubts_that_the_beam_has_merged(english):
    log_probs = spoken([{"s": 0.5, "m": 0.5}, *"at" + " the cat sat" * 10])
    found = CtcBeamSearch(LETTERS, 0, english, beam=4, nbest=2).decode(log_probs)
    assert {other.text.split()[0] for other in found.nbest} == {"sat", "mat"}


def test_the_vocabulary_is_open_unless_it_is_closed(english):
    log_probs = spoken([*"the ", {"b": 0.999, "c": 0.001}, *"at"])

    def text(**options):
        return CtcBeamSearch(LETTERS, 0, english, **options).decode(log_probs).text

    assert text(unknown_penalty=0.5) == "the bat"
    assert text(unknown_penalty=5) == text(unknown_penalty=0, closed_vocabulary=True) == "the cat"


def test_a_closed_vocabulary_drops_a_word_that_the_audio_cuts_off(english):
    search = CtcBeamSearch(LETTERS, 0, english, beam=2, closed_vocabulary=True)
    assert search.decode(spoken("the ca")).text == "the"


@pytest.mark.parametrize("closed", [False, True])
def test_a_hotword_that_the_lm_lacks_wins(english, closed):
    log_probs = spoken([*"the ", {"c": 0.7, "k": 0.3}, *"at sat"])
    found = CtcBeamSearch(LETTERS, 0, english, hotwords=["KAT"], closed_vocabulary=closed).decode(log_probs)
    assert (found.text, found.parts["hotwords"], found.parts["unknown"]) == (
        "the kat sat",
        pytest.approx(5),
        0,
    )


@pytest.mark.parametrize("said", ["new", "new yor", "new yorker", "anew york", "new cat york"])
def test_part_of_a_hotword_keeps_no_reward(said):
    found = CtcBeamSearch(LETTERS, hotwords="new york").decode(spoken(said))
    assert found.text == said
    assert found.score == pytest.approx(CtcBeamSearch(LETTERS).decode(spoken(said)).score)


@pytest.mark.parametrize(
    ("labels", "blank", "frames", "text"),
    [
        (
            ["<pad>", "<s>", "</s>", "<unk>", "|", *"THECA"],
            0,
            ["<s>", *"THE|C", "<unk>", *"AT|", "</s>"],
            "THE CAT",
        ),
        (["<unk>", "▁the", "▁c", "at", "▁", "~"], 5, ["▁the", "~", "▁", "▁c", "at"], "the cat"),
        ([*"theca", "<space>", "[UNK]", "[PAD]"], -1, [*"the", "<space>", *"cat", "[UNK]"], "the cat"),
        (["[PAD]", "the", "c", "##at", "##e"], 0, ["the", "c", "##at"], "the cat"),
    ],
)
@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_other_toolkits_labels_fit_an_lm_of_either_case(labels, blank, frames, text, case):
    model = word_lm(case("the cat"), case("cat"))
    found = CtcBeamSearch(labels, blank, model, 1.0).decode(spoken(frames, labels))
    assert found.text == text
    assert found.parts["lm"] == pytest.approx(model.score(case(text).split()), abs=1e-4)


def test_logits_probabilities_and_other_containers_give_the_same():
    torch = pytest.importorskip("torch")
    log_probs, search = noise(0, 20, len(LETTERS), 4), CtcBeamSearch(LETTERS)
    tensor = torch.tensor(log_probs, requires_grad=True)
    frozen = np.frombuffer(log_probs.astype(np.float32).tobytes(), np.float32).reshape(log_probs.shape)
    forms = [log_probs + 7, log_probs + 100, np.exp(log_probs), log_probs.tolist(), log_probs[None], frozen]
    expected = search.decode(log_probs)
    for found in search.decode_batch([*forms, np.asfortranarray(log_probs), tensor]):
        assert (found.text, found.score) == (expected.text, pytest.approx(expected.score, abs=1e-3))
    assert search.decode(torch.tensor(spoken("ab"), dtype=torch.bfloat16)).text == "ab"


def test_certain_frames_and_no_frames():
    search = CtcBeamSearch(["", "a", "b"], beam=1)
    found = search.decode(np.eye(3)[[1, 1, 0, 1, 2]])
    assert (found.text, found.score) == ("aab", pytest.approx(0, abs=1e-5))
    assert search.decode(np.empty((0, 3))).text == search.decode([]).text == ""


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (np.zeros((5, 4)), "4 scores a frame for 3 labels. List"),
        (np.zeros((3, 9)), "Transpose"),
        (np.zeros((2, 5, 3)), "decode_batch"),
        ([[0, -1, -1], [0, np.nan, -1]], "Frame 1 .* NaN"),
        ([[0, np.inf, -1]], "Frame 0"),
        ([[-np.inf] * 3], "Frame 0"),
        (-noise(0, 5, 3), "Change its sign"),
        ([[0.9, 0.8, 0.1]], "do not add up to 1"),
        ("audio.wav", "must be numbers"),
    ],
)
def test_bad_output_is_refused_by_its_place_in_the_batch(output, message):
    with pytest.raises(InputError, match=f"Utterance 1 .*{message}"):
        CtcBeamSearch(["", "a", "b"]).decode_batch([noise(0, 2, 3), output], threads=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beam": 0}, "beam must be"),
        ({"beam": 10**9}, "beam must be"),
        ({"lm_weight": float("nan")}, "lm_weight must be"),
        ({"margin": -1}, "margin must be"),
        ({"frame_seconds": 0}, "frame_seconds must be"),
        ({"blank": 29}, "blank must be"),
        ({"labels": {"a": 1, "": 0}}, "sort them by their ids"),
        ({"labels": ["", 1]}, "label 1 is 1"),
        ({"lm": "4gram.arpa"}, r"lm\.load"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        CtcBeamSearch(**{"labels": LETTERS} | options)


def test_too_many_frames_for_the_beam_are_refused():
    with pytest.raises(InputError, match="narrow the beam"):
        CtcBeamSearch(["", "a"], beam=10_000).decode(noise(0, 10_001, 2))


def test_settings_need_no_numba_and_the_search_no_torch():
    code = """
import sys, e2e.search.settings
assert "numba" not in sys.modules
from e2e.search import CtcBeamSearch
assert CtcBeamSearch(["", "a"]).decode([[-9, 0]]).text == "a" and "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_on_real_speech_the_lm_helps_and_confidence_tells_right_from_wrong(corpora):
    task = read_task(corpora)
    model = word_lm(*read_lm_text(corpora), order=4)
    found = CtcBeamSearch(task.labels, 0, model, 0.7, -0.5, beam=64).decode_batch(task.log_probs)
    assert task.wer([hypothesis.text for hypothesis in found]) <= 35.54
    right, wrong = [], []
    for reference, hypothesis in zip(task.references, found, strict=True):
        for block in Levenshtein.opcodes(reference.split(), hypothesis.text.split()):
            words = hypothesis.words[block.dest_start : block.dest_end]
            (right if block.tag == "equal" else wrong).extend(word.confidence for word in words)
    assert mannwhitneyu(right, wrong).statistic / len(right) / len(wrong) > 0.8
