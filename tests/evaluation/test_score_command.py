import csv
import json
import subprocess
import sys

import pytest

REFERENCES = {"ann-1": "errors are common here", "ann-2": "", "bob-1": "a", "bob-2": "no more"}
HYPOTHESES = {"ann-1": "his errors are comma here", "ann-2": "uh", "bob-1": "a", "bob-2": ""}
WRITERS = {
    "jsonl": lambda name, text: json.dumps({"id": name, "text": text}) + "\n",
    "manifest": lambda name, text: json.dumps({"audio_filepath": f"x/{name}.wav", "text": text}) + "\n",
    "kaldi": lambda name, text: f"{name} {text}\n",
    "trn": lambda name, text: f"{text} ({name})\n",
    "ctm": lambda name, text: "".join(f"{name} 1 {n}.0 0.5 {w} 0.9\n" for n, w in enumerate(text.split())),
    "plain": lambda _, text: f"{text}\n",
}


def written(form, texts):
    return "".join(WRITERS[form](*row) for row in texts.items())


@pytest.fixture
def score(cli, tmp_path):
    def run(reference, hypothesis, *flags, encoding="utf-8"):
        (tmp_path / "ref").write_text(reference, encoding, newline="")
        (tmp_path / "hyp").write_text(hypothesis, encoding, newline="")
        return cli("score", tmp_path / "ref", tmp_path / "hyp", *flags)

    return run


def counts(done):
    assert done.status == 0, done.err
    result = json.loads(done.out)
    return [result[key] for key in ("substitutions", "deletions", "insertions", "words", "utterances")]


@pytest.mark.parametrize("heard", WRITERS)
@pytest.mark.parametrize("said", [form for form in WRITERS if form != "ctm"])
def test_any_mix_of_formats_counts_empty_and_one_letter_lines(said, heard, score):
    if (said, heard) == ("plain", "ctm"):
        assert score(written(said, REFERENCES), written(heard, HYPOTHESES)).status == 2
    else:
        texts = HYPOTHESES if "plain" in (said, heard) else dict(reversed(HYPOTHESES.items()))
        assert counts(score(written(said, REFERENCES), written(heard, texts), "--json")) == [1, 2, 2, 7, 4]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", ["jsonl", "kaldi", "trn", "plain"])
def test_windows_files_with_blank_lines_give_the_clean_result(form, encoding, score):
    reference = written(form, {"u1": "Café, l’été!", "u2": "007 NA"}).replace("\n", "\r\n\r\n").rstrip()
    hypothesis = written(form, {"u1": "cafe\u0301 l'été", "u2": "007 null"})
    assert counts(score(reference, hypothesis, "--json", encoding=encoding)) == [1, 0, 0, 4, 2]


@pytest.mark.parametrize(
    ("reference", "hypothesis", "expected"),
    [
        ("hello world\ngood day\n", "hello word\ngood day\n", [1, 0, 0, 4, 2]),
        ("a\nb\n", "b\na\n", [2, 0, 0, 2, 2]),
        ("w1 w2\nw2 w1 w3\n", "w1 w2\nw3 w1 w3\n", [1, 0, 0, 5, 2]),
        ("3 blind mice\n", "four blind mice\n", [1, 0, 0, 3, 1]),
        ("001 yes\n002 no\n", "001 yes\n002 go\n", [1, 0, 0, 2, 2]),
        ("first yes\nsecond no\n", "second no\nfirst yes\n", [0, 0, 0, 2, 2]),
        ("<s> YES </s> (a1)\n", "yes (a1 -2310)\n", [0, 0, 0, 1, 1]),
    ],
)
def test_kaldi_text_and_plain_lines_are_told_apart(reference, hypothesis, expected, score):
    assert counts(score(reference, hypothesis, "--json")) == expected


def test_a_doubtful_reading_is_announced_and_can_be_overruled(score):
    texts = "one yes\ntwo no\n", "one yes\ntwo go\n"
    assert "read as plain lines" in score(*texts).err
    assert counts(score(*texts, "--ref-format", "kaldi", "--json")) == [1, 0, 0, 2, 2]


def test_ids_in_one_file_only_are_refused_or_counted_on_request(score):
    texts = "u1 yes\nu2 no more\nu3 go\n", "u1 yes\nu3 go\nu4 stop\n"
    refused = score(*texts)
    assert refused.status == 2
    assert "u4" in refused.err
    allowed = score(*texts, "--allow-missing", "--json")
    assert counts(allowed) == [0, 2, 1, 4, 4]
    assert "u2" in allowed.err


@pytest.mark.parametrize(
    ("reference", "hypothesis", "message"),
    [
        ("u1 yes\nu2 no\nu1 go\n", "u1 yes\n", "ref:3: the id u1 is on line 1"),
        ("yes\nno\n", "yes\nno\ngo\n", "3 lines for the 2 utterances"),
        ('{"id": "a", "text": "x"}\n{"id": "b", "te', "x\n", "ref:2: not valid JSON"),
        ('{"id": "a", "words": "x"}\n', "x\n", "ref:1: the row has no `text`"),
        ('{"id": "a", "text": null}\n', "x\n", "ref:1:"),
        ("a (u1)\nb (u2)\nc\n", "a (u1)\n", "ref:3: a trn line"),
        ("u1 a\n", "u1 1 0.0 0.1 a\nu1 1 0.1 0.1 b\nu1 1 soon 0.1 c\n", "hyp:3: a CTM line"),
        ("u1 a\n", "u1 A 0.0 0.1 a\nu1 B 0.1 0.1 b\n", "two channels"),
        ("u1 a\n", "u7 1 0.0 0.1 a\n", "u7"),
        ("", "", "no utterances"),
    ],
)
def test_bad_input_is_refused_with_its_place(reference, hypothesis, message, score):
    done = score(reference, hypothesis)
    assert (done.status, done.out) == (2, "")
    assert message in done.err


def test_a_ctm_of_whole_recordings_is_cut_into_the_manifests_segments(score):
    segment = {"audio_filepath": "calls/day.wav", "duration": 2}
    rows = [
        segment | {"id": "x", "offset": 0, "text": "a b"},
        segment | {"id": "y", "offset": 5, "text": "c"},
    ]
    ctm = ";; comment\nday 1 5.10 0.3 c\nday 1 1.80 0.6 b\nday 1 0.10 0.3 a\n"
    assert counts(score("".join(json.dumps(row) + "\n" for row in rows), ctm, "--json")) == [0, 0, 0, 3, 2]


def test_the_text_output(score):
    printed = score(written("trn", REFERENCES), written("trn", HYPOTHESES), "--alignments").out
    lines = [" ".join(line.split()) for line in printed.splitlines()]
    assert "REF:  ***  errors  are  common  here\nHYP:  his  errors  are  comma   here\n      I" in printed
    assert {
        "ann 2 4 3 75.00%",
        "1 common comma substitution",
        "SER 75.00% 3 of 4 utterances have errors",
    } <= set(lines)
    assert "binomial 37.96 to 104.89" in printed


def test_kaldi_speakers_come_from_utt2spk(score, tmp_path):
    (tmp_path / "utt2spk").write_text("u1 ann\nu2 bob\n")
    speakers = json.loads(score("u1 yes\nu2 no\n", "u1 yes\nu2 go\n", "--json").out)["speakers"]
    assert {name: row["wer"] for name, row in speakers.items()} == {"ann": 0, "bob": 1}


def test_chinese_is_headed_by_cer_and_aligned_by_character(score):
    printed = score("今天天气很好\n", "今天天汽很好\n").out
    assert printed.index("CER   16.67%") < printed.index("WER")
    assert "气         汽" in printed


def test_formulas_stay_text_in_csv(score, tmp_path):
    score("=1+1 (@a)\n", "-2 (@a)\n", "--no-normalize", "--csv", tmp_path / "rows.csv")
    with (tmp_path / "rows.csv").open(encoding="utf-8-sig") as file:
        assert list(csv.reader(file))[1] == ["'@a", "", "1", "1", "'=1+1", "'-2"]


def test_scoring_imports_nothing_heavy(tmp_path):
    (tmp_path / "ref").write_text(written("manifest", REFERENCES))
    code = (
        "import sys; from e2e.cli.main import main; assert main(['score', *sys.argv[1:] * 2]) == 0;"
        "assert not {'torch', 'numba', 'scipy', 'matplotlib', 'optuna', 'soundfile'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "ref"], check=True, capture_output=True)
