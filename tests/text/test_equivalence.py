"""What scoring takes for the same text, and what it does not."""

import logging
import random
from decimal import Decimal

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from num2words import num2words

import e2e
from e2e.text.equivalence import match_reference
from e2e.text.normalizer import Normalizer
from e2e.text.notices import dropped_characters_notice

NORMALIZE = Normalizer()


def are_equal(one, other, language):
    """Whether there is no error. The answer must be the same whichever text is the reference."""
    results = [e2e.score([a], [b], language=language) for a, b in ((one, other), (other, one))]
    assert results[0].sentence_errors == results[1].sentence_errors
    return results[0].sentence_errors == 0


def matches(hypothesis, reference, language):
    return match_reference(hypothesis, reference, NORMALIZE, language) == NORMALIZE(reference)


@pytest.mark.parametrize(
    ("one", "other", "language"),
    [
        ("it cost five million dollars", "It cost $5 million.", "en"),
        ("$5,000,000", "5 million dollars", "en"),
        ("$1.5 billion", "one point five billion dollars", "en"),
        ("1,000 or 2.50", "1000 or 2.5", "en"),
        ("$5.00, 7 %", "5 dollars, 7 percent", "en"),
        ("it is −5 °C", "it is minus five degrees Celsius", "en"),
        ("-5", "minus 5", "en"),
        ("0.05", "point oh five", "en"),
        ("at 9:05 or 10:00", "at nine oh five or ten o'clock", "en"),
        ("¾ of 5 km", "three quarters of five kilometres", "en"),
        ("the 1980s", "the nineteen eighties", "en"),
        ("1,00,000", "one lakh", "en-IN"),
        ("1.000,5 €", "tausend Komma fünf Euro", "de"),
        ("am 3. Mai um 9:30", "am dritten Mai um neun Uhr dreißig", "de"),
        ("2 000 000 €", "deux millions d'euros", "fr"),
        ("3,5 %", "tres coma cinco por ciento", "es"),
        ("%21", "yüzde yirmi bir", "tr"),
        ("-2,05", "eksi iki virgül sıfır beş", "tr"),
        ("-5", "âm năm", "vi"),
        ("около 25 лет, 4-й", "около двадцати пяти лет, четвёртый", "ru"),
        ("2,05", "dwa przecinek zero pięć", "pl"),
        ("我有25个，涨了5%", "我有二十五个涨了百分之五", "zh"),
        ("2005年", "二零零五年", "zh"),
        ("5万円です", "五万円です", "ja"),
        ("21개", "스물한개", "ko"),
        ("٢١ يوما", "واحد وعشرون يوما", "ar"),
        ("۲۱", "21", "fa"),
        ("२१ दिन", "इक्कीस दिन", "hin"),
        ("มี๒๕คน", "มียี่สิบห้าคน", "th"),
        ("1,5", "1,50", "xx"),
        ("ışık ılık", "Işık ılık", "tr"),
        ("ırak izmir", "IRAK İZMİR", "az"),
        ("η οδός μας", "Η ΟΔΟΣ ΜΑΣ", "el"),
        ("die straße", "DIE STRASSE", "de"),
        ("l'état, sœur", "L'ETAT, soeur", "fr"),
        ("مَرْحَبًا بِكَ", "مرحبا بك", "ar"),
        ("שָׁלוֹם", "שלום", "he"),
        ("Ёжик мо\u0301локо ещё", "ежик молоко еще", "ru"),
        ("şi ţara", "și țara", "ro"),
    ],
)
def test_the_same_text_written_otherwise(one, other, language):
    assert are_equal(one, other, language)


@pytest.mark.parametrize(
    ("one", "other", "language"),
    [
        ("it is -5 outside", "it is 5 outside", "en"),
        ("$5", "€5", "en"),
        ("5%", "$5", "en"),
        ("$5", "five", "en"),
        ("-5", "five", "en"),
        ("5 °C", "5 °F", "en"),
        ("$5 million", "five billion dollars", "en"),
        ("1.5", "15", "en"),
        ("1.5", "1 5", "en"),
        ("1.5", "one five", "en"),
        ("1,000", "1.000", "en"),
        ("1.000", "eins", "de"),
        ("10²", "102", "en"),
        ("1/2", "1.2", "en"),
        ("201", "twenty one", "en"),
        ("$20.05", "twenty five", "en"),
        ("420", "quatre-vingt", "fr"),
        ("210", "二十", "zh"),
        ("-5", "mười lăm", "vi"),
        ("2,05", "iki virgül dört", "tr"),
        ("5", "viisi", "fil"),
        ("2000", "二", "zh"),
        ("100000", "šimtas", "lt"),
        ("102", "ដប់ពីរ", "km"),
        ("ma˥ ma˧˥", "ma˩ ma˩", "en"),
        ("ılık", "ilik", "tr"),
        ("πότε", "ποτέ", "el"),
        ("schon", "schön", "de"),
        ("мой", "мои", "ru"),
        ("усё", "усе", "be"),
        ("אַ", "אָ", "yi"),
        ("má", "mà", "vi"),
    ],
)
def test_what_changes_the_meaning_is_an_error(one, other, language):
    assert not are_equal(one, other, language)


def test_only_the_wrong_words_count_and_the_reference_keeps_its_spelling():
    assert e2e.score(["in nineteen eighty four"], ["in 1985"]).wer == 1 / 4
    assert e2e.score(["ma˥ ma˧˥"], ["ma˩ ma˩"]).substitutions == 2
    (pair,) = e2e.score(["ещё один ёж"], ["еще 1 уж"], language="ru").scores.pairs
    assert (pair.reference, pair.hypothesis) == ("ещё один ёж", "ещё один уж")


def test_a_model_of_version_1_still_reads_numbers_and_says_what_it_drops():
    first = Normalizer(version=1)
    assert match_reference("$2.50", "two dollars fifty", first, "en") == "two dollars fifty"
    assert match_reference("two dollars fifty", "$2.50", first, "en") == "2 50"
    assert match_reference("Işık", "Işık", first, "tr") == "işık"
    assert "2 characters" in dropped_characters_notice(["Well, -$5."], first)


AMOUNTS = st.builds(
    lambda number, places: Decimal(number).scaleb(-places), st.integers(-1200, 1200), st.integers(0, 3)
)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    AMOUNTS,
    st.sampled_from([-1, 10, 100, 1000]),
    st.sampled_from(["", "%", "€"]),
    st.sampled_from(["en", "de"]),
)
def test_different_numbers_never_become_equal(number, factor, unit, language):
    assume(number)
    marks = str.maketrans(",.", ".," if language == "de" else ",.")
    one, other = (f"{each:,f}{unit}".translate(marks) for each in (number, number * factor))
    assert NORMALIZE(one) != NORMALIZE(other)
    assert not matches(one, other, language) and not matches(other, one, language)


@pytest.mark.parametrize("language", ["en", "de", "fr", "es", "it", "ja", "ko", "tr"])
def test_a_number_in_words_equals_its_own_numeral_and_no_similar_one(language):
    for number in random.Random(0).sample(range(11, 130), 25):
        words = num2words(number, lang=language)
        assert matches(words, str(number), language) and matches(str(number), words, language)
        tens, units = divmod(number, 10)
        for other in {f"{tens}0{units}", f"{tens}.{units}", f"-{number}", f"{number}0", "420", "6010"}:
            assert not matches(words, other, language) and not matches(other, words, language)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    *[st.text("019٥,.:/%$- aßΣё\u0301你\u064e", max_size=12)] * 2,
    st.sampled_from(["en", "ru", "ar", "zh", "el"]),
)
def test_any_two_texts_can_be_matched(hypothesis, reference, language):
    assert bool(match_reference(hypothesis, reference, NORMALIZE, language)) == bool(NORMALIZE(hypothesis))


@pytest.mark.parametrize("words_between", [0, 5])
def test_the_numbers_of_a_long_recording(words_between):
    rng = random.Random(0)
    written, spoken = [], []
    for number in rng.choices(range(300), k=300):
        words = rng.choices(["so", "we", "paid", "more"], k=words_between)
        written += [*words, f"${number}"]
        spoken += [*words, num2words(number), "dollars"]
    assert are_equal(" ".join(written), " ".join(spoken), "en")


@pytest.mark.parametrize(
    ("references", "hypotheses", "language", "notice"),
    [
        (["a 5", "b 7"], ["a 5", "b c"], "yo", "3 numerals cannot be read in the language yo"),
        (["мне 5 лет"], ["мне пять лет"], "en", "1 numeral cannot be read as English"),
        (["you & me", "#1 & ta'"], ["", ""], "en", "4 characters of the references"),
        (["Well, “it's” -$5; isn't it?"], ["5%"], "en", None),
    ],
)
def test_one_notice_counts_what_is_not_scored(caplog, references, hypotheses, language, notice):
    with caplog.at_level(logging.WARNING):
        e2e.score(references, hypotheses, language=language)
    assert [notice in message for message in caplog.messages] == ([True] if notice else [])
