import pytest
from hypothesis import given
from hypothesis import strategies as st

from e2e.text.equivalence import match_reference
from e2e.text.normalizer import Normalizer
from e2e.text.verbalization import verbalizations

NORMALIZE = Normalizer()


@pytest.mark.parametrize(
    ("short", "said", "language"),
    [
        ("In 1984.", "in nineteen eighty-four", "en"),
        ("Mr. Lee paid $2.50", "mister lee paid two dollars and fifty cents", "en"),
        ("5% of 1,200", "five percent of one thousand two hundred", "en"),
        ("412-0835", "four one two oh eight three five", "en"),
        ("March 3rd", "march third", "en"),
        ("21 fois", "vingt et une fois", "fr"),
        ("12", "двенадцать", "ru"),
    ],
)
def test_a_number_is_right_whichever_side_spells_it_out(short, said, language):
    assert match_reference(short, said, NORMALIZE, language) == NORMALIZE(said)
    assert match_reference(said, short, NORMALIZE, language) == NORMALIZE(short)


@pytest.mark.parametrize(
    ("heard", "said"), [("13", "thirty"), ("nineteen eighty five", "1984"), ("12", "21")]
)
def test_a_wrong_number_stays_wrong(heard, said):
    assert match_reference(heard, said, NORMALIZE, "en") != NORMALIZE(said)


@given(st.text("0123456789,.%$:st Mr", max_size=24), st.sampled_from(["en", "fr", "ja", "ar", "xx", None]))
def test_any_text_has_readings_and_equals_itself(text, language):
    assert verbalizations(text, NORMALIZE, language)[0] == NORMALIZE(text)
    assert match_reference(text, text, NORMALIZE, language) == NORMALIZE(text)


def test_the_score_command_knows_numbers_unless_told_not_to(cli, tmp_path):
    files = tmp_path / "ref.txt", tmp_path / "hyp.txt"
    for path, text in zip(files, ("il a douze ans", "il a 12 ans"), strict=True):
        path.write_text(text)
    assert '"wer": 0.0' in cli("score", *files, "--language", "fr", "--json").out
    assert '"wer": 0.25' in cli("score", *files, "--language", "fr", "--no-normalize", "--json").out
