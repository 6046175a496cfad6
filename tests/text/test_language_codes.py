import pytest
from hypothesis import given
from hypothesis import strategies as st

from e2e.text.language_codes import language_codes, matching_codes


def test_every_language_of_whisper_is_found_by_its_name_and_its_code():
    whisper = pytest.importorskip("transformers.models.whisper.tokenization_whisper").LANGUAGES
    for code, name in whisper.items():
        for written in (code, code.upper(), f"{code}_XX.UTF-8", name, name.title()):
            assert next(each for each in language_codes(written) if each in whisper) == code, written


@pytest.mark.parametrize(
    ("written", "code"),
    [("nb-NO", "no"), ("en", "eng"), ("ger", "de"), ("iw", "he"), ("zh-Hans", "zh"), ("Mandarin", "zh")],
)
def test_other_spellings_lead_to_a_models_code(written, code):
    assert code in language_codes(written)


@given(st.text(min_size=1))
def test_any_text_gives_a_code_for_the_model_to_refuse(text):
    assert language_codes(text)[0]


def test_a_code_of_mms_is_found_unless_the_script_is_open():
    known = ["cmn-script_simplified", "eng", "nob", "srp-script_cyrillic", "srp-script_latin"]
    for written, codes in {
        "en": [1],
        "Chinese": [0],
        "no": [2],
        "sr": [3, 4],
        known[4]: [4],
        "fr": [],
    }.items():
        assert matching_codes(written, known) == [known[number] for number in codes]
