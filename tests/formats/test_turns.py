"""Transcripts that are typed as speakers' turns, in plain text and in Word."""

import docx
import pytest
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from hypothesis import given, settings
from hypothesis import strategies as st

import e2e
from e2e.formats import read_transcript
from e2e.formats.document import Document
from e2e.formats.plain_text import read_plain
from lm.support.errors import InputError

TURNS = [("Ann Lee", "good morning"), ("Bo Chan", "how are you")]


def turns(path):
    return [(segment.speaker, segment.text) for segment in read_transcript(path)]


@pytest.mark.parametrize("form", ["{}: {}\n", "{}:\t{}\r\n", "{}:\n{}\n", "{} :\n\n{}\n\n", "[{}]: {}\n"])
def test_two_turns_are_read_with_their_speakers_and_score_as_their_words(tmp_path, form):
    reference = tmp_path / "reference.txt"
    reference.write_text("".join(form.format(*turn) for turn in TURNS))
    assert turns(reference) == TURNS
    for words in ("good morning\nhow are you\n", "good morning how are you\n"):
        (tmp_path / "hypothesis.txt").write_text(words)
        assert e2e.score(reference, tmp_path / "hypothesis.txt").wer == 0


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(
        st.lists(st.sampled_from(["yes", "so it goes", "It is 5:30."]), min_size=1, max_size=4), min_size=2
    ),
    st.sampled_from([" ", "\n"]),
)
def test_a_turn_lasts_until_the_next_name(paragraphs, separator):
    names = ["Ann van Dyke", "Dr. Bo Chan"] * len(paragraphs)
    typed = [(name, lines) for name, lines in zip(names, paragraphs, strict=False)]
    text = "\n".join(f"{name}:{separator}" + "\n".join(lines) for name, lines in typed)
    segments = read_plain(Document("talk.txt", enumerate(text.splitlines(), 1)))
    assert [(each.speaker, each.text) for each in segments] == [
        (n, line) for n, lines in typed for line in lines
    ]


def test_a_colon_in_prose_is_no_label(tmp_path):
    lines = ["Dear Ann: we are well", "it has rained all week", "Remember: bring a coat", "see you soon"]
    (tmp_path / "a.txt").write_text("\n".join(lines))
    assert turns(tmp_path / "a.txt") == [(None, line) for line in lines]


def test_word_paragraphs_with_a_title_and_tracked_changes(tmp_path):
    document = docx.Document()
    document.add_heading("Interview 3", 0)
    document.add_paragraph().add_run("Ann Lee:").bold = True
    changed = document.add_paragraph("good ")._p
    changed.append(parse_xml(f"<w:del {nsdecls('w')}><w:r><w:delText>night</w:delText></w:r></w:del>"))
    changed.append(parse_xml(f"<w:ins {nsdecls('w')}><w:r><w:t>morning</w:t></w:r></w:ins>"))
    document.add_paragraph("Bo Chan:\nhow are you")
    document.save(tmp_path / "a.docx")
    assert turns(tmp_path / "a.docx") == TURNS


@pytest.mark.parametrize("rows", [[("Speaker", "Text"), *TURNS], TURNS, [(f"{n}:", t) for n, t in TURNS]])
def test_a_word_table_of_turns(tmp_path, rows):
    document = docx.Document()
    for row, texts in zip(document.add_table(len(rows), 2).rows, rows, strict=True):
        row.cells[0].text, row.cells[1].text = texts
    document.save(tmp_path / "a.docx")
    assert turns(tmp_path / "a.docx") == TURNS


def test_a_damaged_word_file_is_refused(tmp_path):
    (tmp_path / "a.docx").write_text("good morning")
    with pytest.raises(InputError, match="not readable as a Word document"):
        read_transcript(tmp_path / "a.docx")
