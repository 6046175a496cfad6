import json
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st

from e2e.evaluation.scoring.rover import Rover, merge
from e2e.hypothesis import Word


def words(text, confidence=1.0):
    return [Word(word, n, n + 1, confidence) for n, word in enumerate(text.split())]


def vote(*systems, **voting):
    return " ".join(word.text for word in Rover(**voting).combine(systems))


def test_a_majority_mends_each_systems_own_errors():
    systems = words("the cat sat on mat"), words("a cat sat on the mat"), words("the cat uh sad on the mat")
    assert vote(*systems) == "the cat sat on the mat"


def test_confidence_breaks_a_tie_and_can_outweigh_a_doubtful_majority():
    assert vote(words("no", 0.4), words("go", 0.9)) == "go"
    assert vote(words("no", 0.4), words("go", 0.9), confidence_weight=0) == "no"
    assert vote(words("no", 0.2), words("no", 0.2), words("go", 0.9), confidence_weight=1) == "go"
    assert vote(words("uh", 0.3), []) == ""


def step_cost(slot, word):
    if word is None:
        return 0 if None in slot else 3
    return 0 if word.text in {other.text for other in slot if other} else 4 if any(slot) else 3


@given(st.lists(st.lists(st.sampled_from("abc"), max_size=6).map(" ".join), min_size=2, max_size=4))
def test_merging_keeps_every_word_at_the_least_cost(texts):
    slots = []
    for earlier, text in enumerate(texts[:-1]):
        slots = merge(slots, words(text), earlier)
    last = words(texts[-1])

    @cache
    def least(i, j):
        ways = [least(i - 1, j) + step_cost(slots[i - 1], None)] if i else []
        ways += [least(i, j - 1) + 3] if j else []
        ways += [least(i - 1, j - 1) + step_cost(slots[i - 1], last[j - 1])] if i and j else []
        return min(ways, default=0)

    merged = merge(slots, last, len(texts) - 1)
    assert [" ".join(slot[n].text for slot in merged if slot[n]) for n in range(len(texts))] == texts
    assert sum(step_cost(slot[:-1], slot[-1]) for slot in merged) == least(len(slots), len(last))


@pytest.fixture
def files(tmp_path):
    def write(*contents):
        for number, content in enumerate(contents):
            (tmp_path / str(number)).write_text(content, encoding="utf-8")
        return [tmp_path / str(number) for number in range(len(contents))]

    return write


def test_the_command_mixes_formats_and_keeps_times_and_confidences(files, cli, tmp_path):
    timed = [{"text": "go", "start": 0.2, "end": 0.6, "confidence": 0.6}]
    systems = files(
        json.dumps({"id": "u1", "text": "go", "words": timed}), "u1 1 0.40 0.40 GO 0.9\n", "u1 no way\n"
    )
    expected = [{"text": "go", "start": 0.3, "end": 0.7, "confidence": 0.5}]
    assert json.loads(cli("combine", *systems).out)["words"] == expected
    assert cli("combine", *systems, "--out", tmp_path / "voted.ctm").status == 0
    assert (tmp_path / "voted.ctm").read_text() == "u1 1 0.300 0.400 go 0.500\n"


def test_chinese_is_voted_on_by_character(files, cli):
    assert (
        json.loads(cli("combine", *files("今天天汽好\n", "金天天气好\n", "今天天气号\n")).out)["text"]
        == "今天天气好"
    )


@pytest.mark.parametrize(
    ("contents", "flags", "message"),
    [
        (["u1 a\n"], [], "two systems"),
        (["u1 a\nu2 b\n", "u1 a\n"], [], "u2"),
        (["u1 a\n", "u1 a\n"], ["--format", "ctm"], "no system gave a time"),
        (["u1 a\n", "u1 1 0.1 0.1 a -310\n"], [], "confidence"),
        (["u1 a\n", "u1 a\n"], ["--confidence-weight", 2], "from 0 to 1"),
        (["u1" + " a" * 20_001, "u1 a\n"], [], "Cut it"),
    ],
)
def test_bad_input_is_refused(contents, flags, message, files, cli):
    done = cli("combine", *files(*contents), *flags)
    assert (done.status, done.out) == (2, "")
    assert message in done.err
