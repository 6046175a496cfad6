"""``e2e prepare``: check a corpus, and write its train, dev and test manifests."""

from collections.abc import Sequence
from pathlib import Path

from e2e.cli.parser import Parser

_DESCRIPTION = """Check a corpus and write train.jsonl, dev.jsonl and test.jsonl. The layout is detected:
audio files with a transcript or subtitles beside each; a CSV, TSV, xlsx or Parquet table with a path and a
text column; a list of ids and transcripts; Label Studio's JSON exports; the manifests of Kaldi, ESPnet,
NeMo, Lhotse, WeNet, SpeechBrain,
fairseq, wav2letter, DeepSpeech and Hugging Face; text-to-speech file lists; LibriSpeech, LibriTTS, MLS,
Common Voice, TED-LIUM, VoxPopuli, FLEURS, GigaSpeech, People's Speech, SPGISpeech, AISHELL, THCHS-30, VCTK,
LJ Speech, TIMIT, VoxForge, M-AILABS, CSS10, CMU Arctic, JSUT, Baker, OpenSLR's sets, Switchboard, Fisher,
AMI, MuST-C, Speech Commands, AN4 and FSDD as they are published; or zip and tar archives or shards of any of
these."""


def add_text_flags(parser: Parser) -> None:
    """Add the flags that say which text to read, which e2e prepare and e2e run share."""
    add = parser.add_argument
    add("--tier", metavar="NAME", help="the ELAN or Praat tier that holds the transcripts; or several: A,B")
    add("--text", metavar="GLOB", help="the transcript files, such as '*.words' or 'txt/*', or their column")
    add(
        "--letters",
        default="",
        metavar="CHARACTERS",
        help='punctuation that is a letter in this language, such as "\'"',
    )


def main(argv: Sequence[str]) -> None:
    parser = Parser("prepare", _DESCRIPTION)
    parser.add_argument(
        "source", type=Path, nargs="+", metavar="SOURCE", help="a folder, an archive, a manifest or a table"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DATA", help="the folder for the manifests"
    )
    parser.add_argument(
        "--skip-bad", action="store_true", help="leave out bad utterances and files instead of stopping"
    )
    parser.add_argument(
        "--keep-text", action="store_true", help="keep capitals and punctuation in the transcripts"
    )
    parser.add_argument(
        "--keep-markup", action="store_true", help="keep non-speech tags such as [noise] and <unk>"
    )
    parser.add_argument(
        "--keep-splits",
        type=Path,
        metavar="DATA",
        help="earlier manifests or a run, whose clips keep their splits",
    )
    parser.add_argument("--language", metavar="CODE", help="the language, for its rules of case, such as tr")
    add_text_flags(parser)
    parser.add_overwrite_flag()
    arguments = parser.parse(argv)

    from e2e.data.api import prepare

    result = prepare(
        arguments.source,
        arguments.out,
        tier=arguments.tier,
        text=arguments.text,
        keep_splits=arguments.keep_splits,
        skip_bad=arguments.skip_bad,
        keep_text=arguments.keep_text,
        keep_markup=arguments.keep_markup,
        letters=arguments.letters,
        language=arguments.language,
        overwrite=arguments.overwrite,
        progress=True,
    )
    print(result)
    print(f"Wrote train.jsonl, dev.jsonl and test.jsonl in {arguments.out}")
