"""Which text `prepare` takes for the transcript, what it says about that, and what it refuses."""

import json
import zipfile

import docx
import pytest
from pympi.Elan import Eaf
from pympi.Praat import TextGrid

import e2e
from e2e.data.manifest import read_manifest
from e2e.data.prepare import source_fingerprint
from lm.support.errors import InputError
from tests.data.corpora import lay_out, written

MBOSHI = ["wa ámitúúngá obia", "mwána láabhémbá", "ngá ídzwá pórá", "bána bo báatúsá"]
FRENCH = ["il a mis des pièges", "un enfant pleure", "je vais au village", "les enfants ont cueilli"]
AUDIO = {f"{name}.wav": 1 for name in "abcd"}


def files(pattern, texts):
    return {pattern.format(name): text for name, text in zip("abcd", texts, strict=True)}


def table(header, *columns, delimiter=","):
    rows = (delimiter.join(row) for row in zip(AUDIO, *columns, strict=True))
    return "\n".join([header, *rows]).strip()


def cue(text, decimal_mark=","):
    return f"1\n00:00:00{decimal_mark}000 --> 00:00:00{decimal_mark}900\n{text}\n"


def texts(out):
    return sorted({utterance.text for split in written(out).values() for utterance in split})


@pytest.fixture
def prepare(tmp_path):
    return lambda layout, **flags: e2e.prepare(
        lay_out(tmp_path / "corpus", layout), tmp_path / "out", **flags
    )


def elan(tmp_path, tiers, participants=None, shift_ms=0):
    eaf = Eaf()
    for number, (name, lines) in enumerate(tiers.items()):
        eaf.add_tier(name, part=(participants or {}).get(name))
        for second, line in enumerate(lines):
            eaf.add_annotation(name, 1000 * second + number * shift_ms, 1000 * second + 900, line)
    eaf.to_file(str(tmp_path / "made.eaf"))
    return {"talk.wav": 4, "talk.eaf": (tmp_path / "made.eaf").read_bytes()}


@pytest.mark.parametrize("shift_ms", [0, 30])
def test_a_translation_tier_with_blanks_is_refused_until_a_tier_is_named(prepare, tmp_path, shift_ms):
    layout = elan(tmp_path, {"mboshi": ["", *MBOSHI[1:]], "français": [*FRENCH[:3], ""]}, shift_ms=shift_ms)
    with pytest.raises(InputError, match=r"mboshi and français.*--tier"):
        prepare(layout, skip_bad=True)
    with pytest.raises(InputError, match=r"no tier mbochi, only .*mboshi, français"):
        prepare(layout, tier="mbochi")
    assert "Text from: the tier `mboshi` of talk.eaf" in str(prepare(layout, tier="Mboshi"))
    assert texts(tmp_path / "out") == sorted(MBOSHI[1:])
    corpus = tmp_path / "corpus"
    assert source_fingerprint(corpus, tier="mboshi") != source_fingerprint(corpus, tier="français")


def test_a_praat_translation_tier_is_refused_until_a_tier_is_named(prepare, tmp_path):
    grid = TextGrid(xmax=4)
    for name, lines in {"français": FRENCH, "mboshi": MBOSHI}.items():
        tier = grid.add_tier(name)
        for second, line in enumerate(lines):
            tier.add_interval(second, second + 1, line)
    grid.to_file(str(tmp_path / "made.TextGrid"))
    with pytest.raises(InputError, match=r"français and mboshi.*--tier"):
        prepare({"talk.wav": 4, "talk.TextGrid": (tmp_path / "made.TextGrid").read_bytes()})
    prepare({}, tier="mboshi")
    assert texts(tmp_path / "out") == sorted(MBOSHI)


def test_a_word_file_of_turns_gives_the_words(prepare, tmp_path):
    document = docx.Document()
    document.add_paragraph(f"Ann Lee: {FRENCH[0]}")
    document.add_paragraph(f"Bo Chan: {FRENCH[1]}")
    document.save(tmp_path / "made.docx")
    assert (
        prepare({"talk.wav": 4, "talk.docx": (tmp_path / "made.docx").read_bytes()}).text_source
        == "talk.docx"
    )
    assert texts(tmp_path / "out") == [" ".join(FRENCH[:2])]


def test_a_choice_that_was_not_followed_is_refused(prepare):
    with pytest.raises(InputError, match="--text 3: matches no"):
        prepare(AUDIO | {"all.csv": table("path,text,mboshi", FRENCH, MBOSHI)}, text="3")


def test_tiers_of_different_speakers_are_not_rivals(prepare, tmp_path):
    prepare(elan(tmp_path, {"A": MBOSHI, "B": FRENCH}, {"A": "Ann", "B": "Bo"}))
    assert texts(tmp_path / "out") == sorted(MBOSHI + FRENCH)


def test_one_name_chooses_that_tier_of_each_speaker(prepare, tmp_path):
    tiers = {
        "mb@A": MBOSHI[:2],
        "fr@A": FRENCH[:2],
        "mb@B": ["", "", *MBOSHI[2:]],
        "fr@B": ["", "", *FRENCH[2:]],
    }
    assert "`mb@A`, `mb@B`" in prepare(elan(tmp_path, tiers), tier="mb").text_source
    assert texts(tmp_path / "out") == sorted(MBOSHI)


ROWS = [{"audio": a, "text": f, "transcript": m} for a, f, m in zip(AUDIO, FRENCH, MBOSHI, strict=True)]
AMBIGUOUS = {
    "suffixes": (files("{}.txt", FRENCH) | files("{}.lab", MBOSHI), "*.txt", "*.lab"),
    "an unknown suffix": (files("{}.txt", FRENCH) | files("{}.mb", MBOSHI), "*.txt", "*.mb"),
    "languages": (files("{}.fr.txt", FRENCH) | files("{}.mb.txt", MBOSHI), "*.fr.txt", "*.mb.txt"),
    "only unknown suffixes": (
        files("{}.fr", FRENCH) | files("{}.mb", ["x y"] * 4) | files("{}.mb.cleaned", MBOSHI),
        "*.fr",
        "*.mb.cleaned",
    ),
    "subtitles": (
        files("{}.fr.srt", map(cue, FRENCH))
        | files("{}.mdw.vtt", [f"WEBVTT\n\n{cue(t, '.')}" for t in MBOSHI]),
        "*.fr.srt",
        "*.mdw.vtt",
    ),
    "folders": (files("fr/{}.txt", FRENCH) | files("mb/{}.txt", MBOSHI), "fr/*.txt", "mb/*.txt"),
    "beside and in a folder": (files("{}.txt", FRENCH) | files("mb/{}.txt", MBOSHI), "*.txt", "mb/*.txt"),
    "frame numbers": (
        files("silences/{}.txt", ["0 26"] * 4) | files("transcriptions/{}.words", MBOSHI),
        "frame numbers",
        "transcriptions/*.words",
    ),
    "known columns": ({"all.csv": table("path,text,transcript", FRENCH, MBOSHI)}, "`text`", "transcript"),
    "unknown columns": ({"all.csv": table("path,french,mboshi", FRENCH, MBOSHI)}, "french", "mboshi"),
    "no header": ({"all.txt": table("", FRENCH, MBOSHI, delimiter="|")}, "column 2", "column 3"),
    "keys": ({"all.jsonl": ROWS}, "`text`", "transcript"),
    "tables": (
        {"fr.csv": table("path,text", FRENCH), "mb.csv": table("path,text", MBOSHI)},
        "fr.csv",
        "mb.csv",
    ),
}


@pytest.mark.parametrize("case", AMBIGUOUS)
def test_a_refusal_names_both_candidates_and_the_flag_chooses(prepare, tmp_path, case):
    layout, wrong, right = AMBIGUOUS[case]
    with pytest.raises(InputError) as refusal:
        prepare(AUDIO | layout, skip_bad=True)
    assert all(name in str(refusal.value) for name in (wrong, right, "--text"))
    assert right in prepare({}, text=right).text_source
    assert texts(tmp_path / "out") == sorted(MBOSHI)


@pytest.mark.parametrize(
    "others",
    [
        files("{}.lab", [text.upper() for text in MBOSHI]),
        files("{}.translation.txt", FRENCH),
        files("{}.txt.bak", FRENCH),
        files("silences/{}.txt", ["0 26"] * 4),
        files("{}.json", ['{"gender": "f"}'] * 4),
        files("{}.pitch", [b"\0\1\2\3"] * 4),
    ],
)
def test_copies_and_other_data_are_not_rivals(prepare, tmp_path, others):
    prepare(AUDIO | files("{}.txt", MBOSHI) | others)
    assert texts(tmp_path / "out") == sorted(MBOSHI)


def test_the_choice_reaches_into_an_archive_and_a_wrong_one_is_refused(cli, tmp_path):
    corpus = lay_out(tmp_path / "corpus", AUDIO | files("{}.txt", FRENCH) | files("{}.mb", MBOSHI))
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path in corpus.iterdir():
            archive.write(path, path.name)
    result = cli("prepare", tmp_path / "all.zip", "--out", tmp_path / "out", "--text", "*.mb")
    assert "Text from: *.mb (4)" in result.out and sum(text in result.out for text in MBOSHI) == 3
    for path in corpus.glob("*.mb"):
        path.unlink()
    for flag in ("--text", "--tier"):
        result = cli("prepare", corpus, "--out", tmp_path / "out", flag, "*.mb")
        assert result.status == 2 and f"{flag} *.mb" in result.err


NOT_SPEECH = {
    "speakers": ({"list.txt": table("", ["ann", "ann", "bo", "bo"], delimiter="|")}, "names or class labels"),
    "full names": ({"list.txt": table("", ["Ann Lee", "Bo Chan"] * 2, delimiter="\t")}, "names or class"),
    "speakers after ids": ({"list.txt": "a ann\nb ann\nc bo\nd bo"}, "names or class labels"),
    "classes": ({"all.csv": table("path,label", ["angry", "sad", "calm", "happy"])}, "class labels"),
    "sound events": ({"all.csv": table("path,label", ["dog bark", "car horn"] * 2)}, "class labels"),
    "credits": ({"all.csv": table("path,author", ["ann", "bo_c", "cy77", "Di"])}, "there is no text"),
    "ids": (files("{}.txt", ["utt_01", "utt_02", "utt_03", "utt_04"]), "labels or ids"),
    "frames": ({"all.csv": table("path,text", ["0 26", "3 40", "0 12 30 44", "5 90"])}, "frame numbers"),
    "JSON": ({"all.jsonl": [{"audio": a, "text": json.dumps({"said": FRENCH[0]})} for a in AUDIO]}, "JSON"),
}


@pytest.mark.parametrize("case", NOT_SPEECH)
def test_text_that_cannot_be_speech_is_refused_with_the_reason(prepare, case):
    layout, reason = NOT_SPEECH[case]
    with pytest.raises(InputError, match=reason):
        prepare(AUDIO | layout)


@pytest.mark.parametrize(
    ("layout", "flags", "expected"),
    [
        ({"all.csv": table("path,label", MBOSHI)}, {}, MBOSHI),
        ({"all.csv": table("path,label", ["yes", "no"] * 2)}, {}, ["yes", "no"]),
        ({"all.csv": table("path,label", ["oui", "non"] * 2)}, {"text": "label"}, ["oui", "non"]),
        ({"list.txt": "a oui\nb oui\nc non\nd non"}, {"text": "list.txt"}, ["oui", "non"]),
        (files("{}.txt", ["ma1", "ma3", "zhong1", "er4"]), {}, ["ma1", "ma3", "zhong1", "er4"]),
        (files("{}.txt", ["4 7", "1 2", "26", "9 0 3"]), {}, ["4 7", "1 2", "26", "9 0 3"]),
        (files("{}.txt", [f"{name} {text}" for name, text in zip("abcd", MBOSHI, strict=True)]), {}, MBOSHI),
        (files("{}.txt", [f"Ann Lee: {text}" for text in MBOSHI]), {}, MBOSHI),
    ],
)
def test_words_that_look_like_data_or_follow_it_are_read(prepare, tmp_path, layout, flags, expected):
    prepare(AUDIO | layout, **flags)
    assert texts(tmp_path / "out") == sorted(expected)


def test_apostrophes_that_are_letters_are_reported_and_can_be_kept(prepare, tmp_path):
    lines = ["'o ia te mata'i", "ha' naj", "ma' 'ab", "she said 'yes' twice"]
    (warning,) = (each for each in prepare(AUDIO | files("{}.txt", lines)).warnings if "apostrophe" in each)
    assert "--letters" in warning and "ha'" in warning and "yes" not in warning
    assert not any("apostrophe" in each for each in prepare({}, letters="'").warnings)
    assert set(lines[:3]) <= set(texts(tmp_path / "out"))


def test_a_manifest_loses_its_markup_unless_prepare_kept_it(prepare, tmp_path, caplog):
    rows = [{"audio_filepath": name, "text": "[NOISE] good <unk> day"} for name in AUDIO]
    prepare(AUDIO | {"train.jsonl": rows}, keep_markup=True, keep_text=True)
    assert texts(tmp_path / "out") == ["[NOISE] good <unk> day"]
    assert {each.text for each in read_manifest(tmp_path / "corpus" / "train.jsonl")} == {"good day"}
    assert "[NOISE] (4)" in caplog.text
    prepare({})
    lay_out(tmp_path / "out", {"dev.jsonl": rows})  # edited by hand afterwards
    assert texts(tmp_path / "out") == ["good day"]


def test_a_manifest_in_a_transliteration_keeps_its_brackets(tmp_path):
    text = "<lY Al$ms >aHad w<n ra>Y"
    lay_out(tmp_path, {"m.jsonl": [{"audio_filepath": "a.wav", "text": f"{text} <in> {text}"}]})
    assert "<in>" in read_manifest(tmp_path / "m.jsonl")[0].text
