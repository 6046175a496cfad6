import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from PIL import Image

from e2e.evaluation.harness import evaluate
from e2e.evaluation.report.comparison import compare
from e2e.evaluation.report.page import write_report
from e2e.evaluation.report.standings import Comparison
from e2e.evaluation.results import read_evaluation
from e2e.evaluation.scoring.rates import Pair, Scores
from tests.evaluation.fakes import Scripted, write_set

FIXTURES = Path(__file__).parents[1] / "fixtures"
MARKUP = "<script>alert(1)</script>"
REFERENCES = {f"../u{number}{MARKUP}": "one two three" + " four" * (number % 3) for number in range(30)}


def wrong_on(count):
    wrong = list(REFERENCES)[:count]
    return Scripted(
        lambda name, _: REFERENCES[name].replace("two", "too") if name in wrong else REFERENCES[name]
    )


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """Three systems, whose model and audio are gone."""
    root = tmp_path_factory.mktemp("systems")
    manifest = write_set(root / "data", REFERENCES)
    manifest.write_text(manifest.read_text().replace('"s0"', json.dumps(MARKUP)))
    rows = [{"seconds": n, "train_loss": 9 / n, "dev_loss": None, "dev_wer": 1 / n} for n in (1, 2, 3)]
    (root / "history.json").write_text(json.dumps({"version": 1, "seconds": 3, "rows": rows}))
    evaluate(wrong_on(20), manifest, root / "weak", name=MARKUP)
    evaluate(wrong_on(3), manifest, root / "close", model=root / "model.e2e")
    manifest.write_text("".join(reversed(manifest.read_text().splitlines(keepends=True))))
    evaluate(wrong_on(2), manifest, root / "best", model=root / "model.e2e", config=FIXTURES / "tuned.yaml")
    shutil.rmtree(root / "data")
    return [root / name for name in ("weak", "close", "best")]


@pytest.fixture(scope="module")
def report(folders):
    compare(folders, folders[0].parent / "report.html")
    return folders[0].parent / "report.html"


def test_the_table_tells_significant_differences_from_chance(folders, cli):
    weak, close, best = (" ".join(line.split()) for line in cli("compare", *folders).out.splitlines()[1:4])
    assert "16.67%" in weak
    assert weak.endswith("+15.00, significant (p < 0.001)")
    assert close.endswith("+0.83, not significant (p = 1.00) 1")
    assert best.endswith("best 1")


def test_the_conclusion_ranks_the_chosen_system_against_the_others(folders):
    conclusion = compare(folders, chosen="close").conclusion
    assert conclusion.startswith("“close” did best on dev, and on the test set has 2.50% WER")
    assert conclusion.endswith(
        f"significantly better than “{MARKUP}”; not significantly different from “best”."
    )


def test_systems_of_one_name_go_by_their_folders(folders, tmp_path):
    copy = shutil.copytree(folders[2], tmp_path / "again")
    assert compare([folders[2], copy]).names == [str(folders[2]), str(copy)]


@pytest.mark.parametrize(
    ("texts", "seed", "cause"),
    [
        (dict(list(REFERENCES.items())[1:]), 0, "only one of them has ../u0"),
        (dict.fromkeys(REFERENCES, "one"), 0, "references differ"),
        (REFERENCES, 1, "the audio does not"),
    ],
)
def test_different_data_is_refused(texts, seed, cause, folders, tmp_path, cli):
    evaluate(wrong_on(0), write_set(tmp_path / "data", texts, seed=seed), tmp_path / "other")
    done = cli("compare", folders[0], tmp_path / "other", "--out", tmp_path / "report.html")
    assert done.status == 2
    assert cause in done.err
    assert not (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("result.json", lambda text: text[:100], "cut off"),
        ("result.json", lambda text: text.replace('"version": 1', '"version": 2'), "version 2"),
        ("hyp.jsonl", lambda text: text.partition("\n")[2], "lacks utterances"),
        ("hyp.jsonl", lambda text: text[:-20], "hyp.jsonl:30"),
        ("hyp.jsonl", lambda text: text.replace("too", "two"), "does not give the error rate"),
    ],
)
def test_a_damaged_folder_is_refused(name, change, message, folders, tmp_path, cli):
    path = shutil.copytree(folders[0], tmp_path / "copy") / name
    path.write_text(change(path.read_text()))
    done = cli("compare", path.parent)
    assert done.status == 2
    assert message in done.err


def test_the_report_has_everything_inside_it_and_keeps_text_as_text(report):
    page = report.read_text()
    for heading in ("Which differences are significant", "Training", "Tuning", "by speaker", "by length"):
        assert heading in page
    assert (
        page.count("<audio") == page.count('alt="spectrogram"') == page.count('alt="alignment"') == 5 + 3 + 2
    )
    assert '<span class="substitution"><span>two</span><span>too</span>' in page
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    assert page.count("<script") == 1 and "script-src 'sha256-" in page  # only the report's own can run
    assert "&lt;script&gt;alert(1)" in page


def test_the_report_stays_small_for_a_large_test_set(folders, tmp_path):
    small = read_evaluation(folders[0])
    pairs = [Pair(str(n), "a b " * (5000 if n == 0 else n % 9), "a", f"s{n % 900}") for n in range(5000)]
    large = type(small)(small.folder, small.result, Scores(pairs), {"0": {"mp3": "A" * 4_000_000}})
    write_report(Comparison([large]), tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 100_000


def test_a_stored_folder_of_version_one_opens(tmp_path):
    assert "50.00%" in str(compare([FIXTURES / "evaluation"], tmp_path / "report.html"))
    assert "<audio" in (tmp_path / "report.html").read_text()


# Added to a copy of the report, to say what the browser made of the media.
PROBE = """<script>addEventListener("load", () => {
  const drawn = [...document.images].filter(image => image.naturalWidth > 0);
  const playable = [...document.querySelectorAll("audio")].filter(audio => audio.duration > 0.05);
  const overflow = document.documentElement.scrollWidth > innerWidth;
  document.title = `${drawn.length} drawn, ${playable.length} playable, overflow ${overflow}`;
})</script>"""


def test_chromium_draws_the_pictures_and_loads_the_sound(report, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("needs Chromium")
    page = re.sub("script-src '[^']*'", "script-src 'unsafe-inline'", report.read_text())
    (tmp_path / "page.html").write_text(page + PROBE)
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--window-size=1200,900", "--dump-dom"]
    flags += [f"--disable-{name}" for name in ("quic", "background-networking", "component-update", "sync")]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    flags += [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'page.png'}"]
    shown = subprocess.run(
        [browser, *flags, (tmp_path / "page.html").as_uri()], capture_output=True, text=True, timeout=180
    )
    assert re.findall("<title>(.*)</title>", shown.stdout) == ["22 drawn, 10 playable, overflow false"]
    with Image.open(tmp_path / "page.png") as picture:
        assert (37, 99, 201) in {colour for _, colour in picture.convert("RGB").getcolors(1 << 24)}
