import itertools
import json
import random
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from e2e.audio.recording import Recording
from e2e.hypothesis import Hypothesis, Word
from e2e.transcription.stitching import ChunkHypothesis, build_transcript


@pytest.fixture
def score(cli, tmp_path):
    def run(reference, hypothesis):
        (tmp_path / "ref").write_text(reference)
        (tmp_path / "hyp").write_text(hypothesis)
        done = cli("score", tmp_path / "ref", tmp_path / "hyp", "--json")
        assert done.status == 0, done.err
        result = json.loads(done.out)
        return sum(result[kind] for kind in ("substitutions", "deletions", "insertions")), result["words"]

    return run


def written(form, text, size):
    words = [Word(word, n, n + 0.9, 0.9) for n, word in enumerate(text.split())]
    groups = [words[n : n + size] for n in range(0, len(words), size)]
    chunks = [
        ChunkHypothesis(g[0].start, g[-1].end, Hypothesis(" ".join(w.text for w in g), words=tuple(g)))
        for g in groups
    ]
    return build_transcript(Recording("a", None, Path("a.wav")), len(words), chunks).render(form)


FORMATS = ["txt", "json", "ctm", "srt", "vtt", "manifest"]


@pytest.mark.parametrize(("said", "heard"), list(itertools.product(FORMATS, FORMATS)))
def test_all_that_transcribe_writes_scores_as_its_text(score, said, heard):
    reference, hypothesis = "good morning all here we go", "uh good evening all here go"
    assert score(written(said, reference, 2), written(heard, hypothesis, 3)) == (3, 6)


def test_cue_numbers_and_times_are_not_words(score):
    cues = "1\n00:00:00,000 --> 00:00:01,000\n{}\n\n2\n00:00:01,000 --> 00:00:02,000\n{}\n"
    assert score(cues.format("good morning", "all here"), cues.format("good evening", "all there")) == (2, 4)


def test_line_numbers_are_not_words(score):
    assert score("1 yes\n2 no\n3 go\n", "1 yes\n2 no\n3 so\n") == (1, 3)


def test_recordings_named_by_words_are_ids_in_either_file(score):
    spaced, tabbed = "monday yes\ntuesday no\n", "monday\tyes\ntuesday\tgo\n"
    assert score(spaced, tabbed) == score(tabbed, spaced) == (1, 2)


def test_the_fields_of_stm_are_not_words(score):
    heard = "a 1 0.1 0.5 good\na 1 0.7 0.5 morning\n"
    assert score("a 1 s1 0.0 2.0 <o,f0,male> good morning\n", heard) == (0, 2)


def test_trn_ids_match_in_any_case(score):
    assert score("{ a / b } (uh) c (SPK-1)\n", "b c (spk-1)\n") == (0, 3)


def test_stm_against_ctm_agrees_with_sclite(score, tmp_path):
    if not shutil.which("sctk"):
        pytest.skip("needs sclite, from Debian's sctk")
    rng, stm, ctm = random.Random(0), "", ""
    for channel, start in itertools.product("AB", range(0, 600, 10)):
        forms = ["w{0}"] * 4 + ["(w{0})", "{{ w{0} / x y }}", "{{ w{0} / @ }}"]
        text = " ".join(rng.choice(forms).format(n) for n in range(6))
        text = "IGNORE_TIME_SEGMENT_IN_SCORING" if rng.random() < 0.1 else text
        stm += f"a {channel} s{channel} {start}.0 {start + 7}.0 <o,f0,male> {text}\n"
        for n in range(6):
            if rng.random() < 0.85:
                ctm += f"a {channel} {start + n}.1 0.5 w{n}\n"
        if rng.random() < 0.2:
            ctm += f"a {channel} {start + 8}.1 0.5 between\n"
    ours = score(stm, ctm)
    command = "sctk sclite -r ref stm -h hyp ctm -D -o pra stdout"
    printed = subprocess.run(command.split(), cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    counts = re.findall(r"\(#C #S #D #I\) (\d+) (\d+) (\d+) (\d+)", printed)
    correct, substituted, deleted, inserted = (sum(map(int, column)) for column in zip(*counts, strict=True))
    assert ours == (substituted + deleted + inserted, correct + substituted + deleted)
