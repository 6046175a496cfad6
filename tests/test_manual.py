"""The commands of the README and the manual, on a toy corpus and tiny models, a page at a time."""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import soundfile

from e2e.cli.main import main
from e2e.data.manifest import read_manifest
from e2e.project.store import Project
from tests import pretrained
from tests.review.projects import all_segments, check
from tests.speakers.fakes import speaker_model
from tests.tones import WORDS, write_corpus

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# They install, need a cluster, or speak to a server, which has its own tests.
NOT_RUN = re.compile(
    r"(pip|make|torchrun|srun|curl|nginx|python3? -[cm] |\S*/pip |\S*/e2e |(\w+=\S+ )*e2e serve)"
)
BRIEFLY = [
    "--trainer.max_steps=1",
    "--trainer.devices=1",
    "--trainer.precision=32",
    "--trainer.logger=false",
    "--overwrite",
]
SMALL_FORM = {
    "fit": [*BRIEFLY, "--data.hmm=null"],
    "lm fit": BRIEFLY,
    "run": [*BRIEFLY, "--data.hmm=null", "--no-baselines"],
    "tune": ["--trials=1"],
    "review": ["--no-serve"],
}
BRIEF_ARGUMENTS = {
    'time="15m"': 'time="15m", baselines=False, overrides={"trainer.max_steps": 1}',
    "epochs=20": "epochs=1",
    "trials=20": "trials=1",
}


def commands(page):
    for kind, block in re.findall(r"(?ms)^```(sh|console)\n(.*?)^```", page.read_text()):
        for line in block.replace("\\\n", " ").splitlines():
            if line.strip() and not line.startswith("#") and (kind == "sh" or line.startswith("$ ")):
                yield line.removeprefix("$ ")


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory, toy_hybrid, random_whisper, random_wav2vec2):
    causal = pretrained.causal_lm(tmp_path_factory.mktemp("causal"))
    speakers = speaker_model(causal.parent / "speakers.onnx")
    return {
        r"openai/whisper-\w+": random_whisper,
        r"nvidia/\S+": random_wav2vec2,
        r"facebook/\S+": random_wav2vec2,
        r"distilbert/\S+": causal,
        r"librispeech-960h/hybrid": "an4/hybrid",
        r"--teacher \S+": f"--teacher {toy_hybrid}",  # one with random weights would be refused
        r"\bcuda\b": "cpu",
        r"--speakers \w+": f"--speakers auto --speaker-model {speakers}",
    }


@pytest.fixture(scope="module")
def home(tmp_path_factory, toy_hybrid):
    """All that the manual takes for the reader's own files."""
    home = tmp_path_factory.mktemp("home")
    data = write_corpus(home / "corpus", train=24, dev=2, test=2)
    rows = read_manifest(data / "train.jsonl")
    for name in ("my-folder", "lectures", "untranscribed", "noises"):
        (home / name).mkdir()
        for row in rows[:12] if name == "my-folder" else read_manifest(data / "dev.jsonl"):
            Path(shutil.copy(row.audio, home / name)).with_suffix(".txt").write_text(row.text)
    for name in (
        "call.wav",
        "call.mp3",
        "chapter.m4a",
        "interview.m4a",
        "example.wav",
    ):  # the content decides
        shutil.copy(rows[0].audio, home / name)
    for number, row in enumerate(rows[:6]):
        (folder := home / "emotions" / ("calm", "angry")[number % 2]).mkdir(parents=True, exist_ok=True)
        shutil.copy(row.audio, folder)
    samples, rate = soundfile.read(rows[0].audio)
    soundfile.write(home / "array.wav", np.column_stack([samples, np.roll(samples, 3)]), rate)
    (home / "chapter.txt").write_text(rows[0].text)
    text, lexicon = "".join(f"{row.text}\n" for row in rows), "".join(f"{w} {' '.join(w)}\n" for w in WORDS)
    files = {"books.txt": text, "text.txt": text, "corpora/librispeech-10h/lm-text.txt": text}
    files |= {"corpora/an4/etc/an4.dic": lexicon, "lexicon.txt": lexicon, "words.txt": "dace\n"}
    files |= {"dialling.gram": "#JSGF V1.0; grammar dialling; public <words> = (bad | cab)+;"}
    for name in ("corpora/an4", "corpora/fsdd", "corpora/librispeech-10h", "LibriSpeech"):
        shutil.copytree(data, home / name)
    for name, content in files.items():
        (home / name).parent.mkdir(exist_ok=True)
        (home / name).write_text(content)
    recipe, start = toy_hybrid.with_name("recipe.yaml"), f"--model.init_from={toy_hybrid}"
    assert not main(["run", str(data), "--out", str(home / "run"), "--config", str(recipe), start, *BRIEFLY])
    assert not main(["prepare", str(data), "--out", str(home / "data")])
    for name in ("words.arpa", "words.bin"):
        assert not main(["lm", "ngram", str(home / "books.txt"), "--out", str(home / name)])
    return home


def correct_in_the_editor(project):
    for segment in all_segments(project):
        check(project, segment, "bad ace")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_commands_run(page, home, stand_ins, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(shutil.copytree(home, tmp_path / "home", ignore=shutil.ignore_patterns("cache")))
    monkeypatch.setenv("CORPORA", "corpora")
    monkeypatch.syspath_prepend(".")
    for name, code in re.findall(r"(?ms)^```\w+\n(?:#|//) (\w+\.\w+)\n(.*?)^```", page.read_text()):
        Path(name).write_text(code)
    for written in commands(page):
        line = os.path.expandvars(written)
        for name, folder in stand_ins.items():
            line = re.sub(name, str(folder), line)
        if setting := re.fullmatch(r"(?:export )?(\w+)=(\S+).*", line):
            monkeypatch.setenv(*setting.groups())
        elif found := re.fullmatch(r"(?:cat (\S+) \| )?e2e (?!serve)(.*)", line):
            piped = io.BytesIO(Path(found[1]).read_bytes() if found[1] else b"")
            monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(piped)))
            more = next((flags for start, flags in SMALL_FORM.items() if found[2].startswith(start)), [])
            done = cli(*shlex.split(found[2], comments=True), *more)
            assert done.status == 0, f"{written}\n{done.err}"
            if found[2].startswith("review"):
                correct_in_the_editor(Project("project"))
        elif not NOT_RUN.match(line):
            subprocess.run(line, shell=True, check=True)


def test_the_python_examples_run_and_only_they_print(home, stand_ins, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(shutil.copytree(home, tmp_path / "home", ignore=shutil.ignore_patterns("cache")))
    code = "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / "docs" / "python.md").read_text()))
    for name, folder in stand_ins.items():
        code = re.sub(name, Path(folder).as_posix(), code)
    for written, brief in BRIEF_ARGUMENTS.items():
        assert written in code
        code = code.replace(written, brief)
    printed = []
    capfd.readouterr()
    exec(code, {"print": lambda *values: printed.append(values)})
    assert capfd.readouterr() == ("", "")
    assert len(printed) > code.count("print(") / 2
    assert Path("call.srt").exists() and Path("deploy", "export.e2e").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_benchmarks_exist(page):
    text = re.sub(r"(?ms)^```python.*?^```", "", page.read_text())
    for name in re.findall(r"python -m (benchmarks\.\w+)", text):
        assert find_spec(name), name
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
        ], anchor
