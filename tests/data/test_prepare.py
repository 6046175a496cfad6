import io
import json
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile

from e2e.data.importers.archive import unpack
from e2e.data.prepare import prepare, source_fingerprint
from lm.support.errors import InputError
from tests.data.corpora import lay_out, spoken, written


@pytest.fixture
def source(tmp_path):
    return tmp_path / "project" / "corpus"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "project" / "run" / "data"


def row(name, **fields):
    return {"audio_filepath": f"{name}.wav", "text": "yes", **fields}


def test_the_command_reports_and_its_manifests_move_with_the_audio(cli, source, out, tmp_path):
    lay_out(source, spoken("abcdefghij") | {"a.txt": "Ça, c’est A!"})
    before = sorted(source.iterdir())
    result = cli("prepare", source, "--out", out)
    assert result.status == 0 and "Alphabet" in result.out and "by recording" in result.out
    assert sorted(source.iterdir()) == before
    assert {"id", "duration", "speaker"} <= json.loads((out / "dev.jsonl").read_text()).keys()
    moved = (tmp_path / "project").rename(tmp_path / "moved")
    splits = written(moved / "run" / "data")
    utterances = {u.id: u for split in splits.values() for u in split}
    assert [len(split) for split in splits.values()] == [8, 1, 1]
    assert utterances["a"].text == "ça c'est a"
    assert all(Path(u.audio).is_file() and u.duration == 0.5 for u in utterances.values())


def test_keep_text_and_encoding_flags(cli, source, out):
    lay_out(source, {"a.wav": 1, "a.txt": "Да, нет".encode("cp1251")})
    assert "--encoding" in cli("prepare", source, "--out", out).err
    assert cli("prepare", source, "--out", out, "--encoding", "cp1251", "--keep-text").status == 0
    assert written(out)["train"][0].text == "Да, нет"


def test_every_problem_is_listed_at_once_and_nothing_is_written(cli, source, out):
    rows = [row(name) for name in ("nan", "cut", "words", "missing")]
    rows += [
        row("a", id="x"),
        row("b", id="x"),
        row("b", offset=5),
        row("b", duration=-1),
        row("b", duration=9),
    ]
    lay_out(source, {"a.wav": 1, "b.wav": 1, "words.wav": "not audio", "m.jsonl": rows})
    (source / "cut.wav").write_bytes((source / "a.wav").read_bytes()[:5000])
    soundfile.write(source / "nan.wav", np.full(800, np.nan), 8000, "FLOAT")
    result = cli("prepare", source, "--out", out)
    assert result.status == 2 and not out.parent.exists()
    assert [line for line in range(1, 10) if f"m.jsonl:{line}: " not in result.err] == [5]
    assert all(
        cause in result.err for cause in ("duplicate id x", "offset 5 s is past", "negative", "--skip-bad")
    )
    assert len(prepare(source, out, skip_bad=True).skipped) == 8
    assert [u.id for u in written(out)["train"]] == ["x"]


def test_lengths_come_from_the_audio(source, out):
    rows = [row("a", duration=0.99), row("a", offset=0.5, duration=0.7), row("a", duration=0.5), row("none")]
    prepare(
        lay_out(
            source, {"a.wav": 1, "none.wav": 0, "train.jsonl": rows, "dev.jsonl": rows, "test.jsonl": rows}
        ),
        out,
    )
    assert [u.duration for u in written(out)["train"]] == [1.0, 0.5, 0.5, 0.0]


@pytest.mark.parametrize("speakers", [2, 3, 20])
def test_held_out_speakers_are_new_whatever_the_order_of_rows(source, out, speakers):
    rows = [row(number, speaker=f"s{number % speakers}") for number in range(40)]
    lay_out(source, {f"{number}.wav": 0.1 for number in range(40)})
    results = []
    for order in (rows, rows[::-1]):
        prepare(lay_out(source, {"m.jsonl": order}), out)
        results.append([set(split) for split in written(out).values()])
    train, dev, test = ({u.speaker for u in split} for split in results[0])
    assert results[0] == results[1] and sum(map(len, results[0])) == 40
    assert dev and test and not train & (dev | test) and (speakers == 2 or not dev & test)


def test_segments_of_a_recording_stay_together(source, out):
    rows = [row(name, offset=start, duration=0.2, speaker="ann") for name in "abcd" for start in (0, 0.5)]
    prepare(lay_out(source, {f"{name}.wav": 1 for name in "abcd"} | {"m.jsonl": rows}), out)
    assert [len({u.audio for u in split}) for split in written(out).values()] == [2, 1, 1]


@pytest.mark.parametrize("names", ["a", "ab", "abc"])
def test_tiny_corpora_fill_every_split(source, out, names):
    summary = prepare(lay_out(source, spoken(names)), out)
    assert [split.utterances for split in summary.splits.values()] == [1, 1, 1]


def test_a_given_test_set_is_kept_and_equal_stems_get_their_own_ids(source, out):
    prepare(lay_out(source, spoken(["train/1", "train/2", "train/3", "test/1"])), out)
    splits = written(out)
    assert [u.id for u in splits["test"]] == ["test-1"]
    assert sorted(u.id for u in splits["train"] + splits["dev"]) == ["2", "3", "train-1"]


def test_a_corpus_without_a_training_set_is_split_anew(source, out):
    summary = prepare(lay_out(source, spoken([f"test/{number}" for number in range(5)])), out)
    assert summary.splits["train"].utterances == 3 and "split anew" in " ".join(summary.warnings)


def test_what_would_spoil_training_is_reported(cli, source, out):
    files = {
        "train.jsonl": [row("a", speaker="ann"), row("long"), row("b", text="?")],
        "dev.jsonl": [row("c", text="yés"), row("c")],
        "test.jsonl": [row("a", speaker="ann")],
    }
    result = cli(
        "prepare", lay_out(source, files | {"a.wav": 1, "b.wav": 1, "c.wav": 1, "long.wav": 41}), "--out", out
    )
    assert result.status == 0
    for part in (
        "errors: é (in c)",
        "train and test: ann",
        "Recordings in both",
        "said: b.",
        "long.wav (41 s)",
        "e2e align",
        "more than once in dev",
    ):
        assert part in result.err


def test_users_manifests_are_never_overwritten(source, out):
    lay_out(source, {"a.wav": 1, "train.jsonl": [row("a")]})
    lay_out(out, {"dev.jsonl": "mine"})
    for target in (source, out):
        with pytest.raises(InputError, match="another folder"):
            prepare(source, target)


def test_output_inside_the_source_is_no_part_of_it(source):
    first = source_fingerprint(lay_out(source, spoken("abc")), source / "run")
    layouts = {prepare(source, source / name).layout for name in ("run/data", "run/data", "other")}
    lay_out(source, {"run/sample.wav": 1, "run.log": "progress"})
    assert len(layouts) == 1 and source_fingerprint(source, source / "run") == first


def test_the_fingerprint_follows_text_and_audio_wherever_they_lie(source):
    manifest = lay_out(source, {"../a.wav": 1, "m.jsonl": [row("../a")]}) / "m.jsonl"
    prints = {source_fingerprint(manifest)}
    for change in ({"m.jsonl": [row("../a", text="no")]}, {"../a.wav": 2}):
        lay_out(source, change)
        prints.add(source_fingerprint(manifest))
    assert len(prints) == 3


@pytest.mark.parametrize("kind", ["zip", "gztar", "xztar"])
def test_an_archive_is_unpacked_into_the_output(source, out, tmp_path, kind):
    lay_out(source, spoken(["inner/a", "inner/b", "inner/é"]))
    archive = shutil.make_archive(tmp_path / "corpus", kind, source)
    prepare(archive, out)
    prepare(archive, out)
    audio = sorted(u.audio for split in written(out).values() for u in split)
    assert audio == sorted(map(str, (out / "unpacked" / "inner").glob("*.wav")))


def test_a_folder_of_archives_names_its_splits(source, out, tmp_path):
    for split, names in (("train", "abc"), ("test", "d")):
        shutil.make_archive(source / split, "zip", lay_out(tmp_path / split, spoken(names)))
    prepare(source, out)
    assert [u.id for u in written(out)["test"]] == ["d"]


def test_a_table_beside_an_archive_of_its_audio(source, out, tmp_path):
    shutil.make_archive(source / "clips", "zip", lay_out(tmp_path / "loose", {"wav/a.wav": 1}))
    prepare(lay_out(source, {"metadata.csv": "file_name,text\nwav/a.wav,yes\n"}), out)
    assert written(out)["train"][0].audio == str(out / "unpacked/clips.zip/wav/a.wav")


def test_a_bad_archive_leaves_nothing(source, out, tmp_path):
    archive = Path(
        shutil.make_archive(tmp_path / "c", "gztar", lay_out(source, spoken("ab") | {"a.wav": "x"}))
    )
    with pytest.raises(InputError, match=r"c.tar.gz/a.wav"):
        prepare(archive, out)
    archive.write_bytes(archive.read_bytes()[:300])
    with pytest.raises(InputError, match="cut off"):
        prepare(archive, out)
    assert not out.parent.exists()


@pytest.mark.parametrize(
    "name", ["../out.txt", "a/../../out.txt", "..\\out.txt", "{}/out.txt", "C:\\out.txt"]
)
def test_nothing_lands_outside_the_folder(tmp_path, name):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(name.format(tmp_path), "x")
    with pytest.raises(InputError, match="outside"):
        unpack(tmp_path / "a.zip", tmp_path / "in")
    assert not list(tmp_path.rglob("out.txt"))


def test_links_are_not_followed_and_size_is_limited(tmp_path):
    link, file = tarfile.TarInfo("link"), tarfile.TarInfo("link/out.txt")
    link.type, link.linkname, file.size = tarfile.SYMTYPE, str(tmp_path), 100
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.addfile(link)
        archive.addfile(file, io.BytesIO(bytes(100)))
    unpack(tmp_path / "a.tar", tmp_path / "in")
    assert not (tmp_path / "out.txt").exists() and not (tmp_path / "in" / "link").is_symlink()
    with pytest.raises(InputError, match="unpacks to more than"):
        unpack(tmp_path / "a.tar", tmp_path / "small", max_bytes=99)


@pytest.mark.parametrize("form", [tarfile.PAX_FORMAT, tarfile.GNU_FORMAT])
@pytest.mark.parametrize("before", [0, 1])
def test_a_tar_header_of_megabytes_is_refused(tmp_path, form, before):
    huge = tarfile.TarInfo("b.txt")
    huge.linkname = "x" * 3_000_000
    with tarfile.open(tmp_path / "a.tar", "w", format=form) as archive:
        for member in [tarfile.TarInfo("a.txt")] * before + [huge]:
            archive.addfile(member)
    with pytest.raises(InputError, match="damaged"):
        unpack(tmp_path / "a.tar", tmp_path / "in")


def test_an4_is_split_as_published(corpora, out):
    summary = prepare(corpora / "an4", out)
    splits = written(out)
    speakers = sorted({u.speaker for u in splits["dev"]})
    assert [len(split) for split in splits.values()] == [848, 100, 130]
    assert (len(speakers), speakers[0], speakers[-1]) == (8, "fash", "fjmd")
    assert sum(len(u.text.split()) for u in splits["test"]) == 773
    assert summary.lexicon.name == "an4.dic" and not summary.warnings
