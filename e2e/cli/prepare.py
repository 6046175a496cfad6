"""``e2e prepare``: check a corpus, and write its train, dev and test manifests."""

from collections.abc import Sequence
from pathlib import Path

from e2e.cli.parser import Parser

_DESCRIPTION = """Check a corpus and write train.jsonl, dev.jsonl and test.jsonl. The layout is detected:
audio files with a transcript or subtitles beside each; a CSV, TSV, xlsx or Parquet table with a path and a
text column; a list of ids and transcripts; the manifests of Kaldi, ESPnet, NeMo, Lhotse, WeNet, SpeechBrain,
fairseq, wav2letter, DeepSpeech and Hugging Face; text-to-speech file lists; LibriSpeech, LibriTTS, MLS,
Common Voice, TED-LIUM, VoxPopuli, FLEURS, GigaSpeech, People's Speech, SPGISpeech, AISHELL, THCHS-30, VCTK,
LJ Speech, TIMIT, VoxForge, M-AILABS, CSS10, CMU Arctic, JSUT, Baker, OpenSLR's sets, Switchboard, Fisher,
AMI, MuST-C, Speech Commands, AN4 and FSDD as they are published; or zip and tar archives or shards of any of
these."""


def main(argv: Sequence[str]) -> None:
    parser = Parser("prepare", _DESCRIPTION)
    parser.add_argument("source", type=Path, help="a folder, an archive, a manifest or a table")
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
    arguments = parser.parse(argv)

    from e2e.data.api import prepare

    result = prepare(
        arguments.source,
        arguments.out,
        skip_bad=arguments.skip_bad,
        keep_text=arguments.keep_text,
        keep_markup=arguments.keep_markup,
        progress=True,
    )
    print(result)
    print(f"Wrote train.jsonl, dev.jsonl and test.jsonl in {arguments.out}")
