"""Compute the WER and CER of any system's output: manifests, plain lines, STM, CTM, subtitles and more.

If both files name their speakers, as RTTM does, compute the diarization error rate (DER) and the cpWER.
"""

import argparse
import gc
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from e2e.cli.parser import Parser
from e2e.formats import FORMATS
from e2e.outputs import kinds
from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.evaluation.api import ScoreResult


def main(argv: Sequence[str]) -> None:
    parser = Parser("score", __doc__)
    parser.add_argument("reference", metavar="REF", type=Path, help="a file or folder of true transcripts")
    parser.add_argument(
        "hypothesis", metavar="HYP", type=Path, help="a file, or a folder from e2e evaluate or transcribe"
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")
    parser.add_argument("--alignments", action="store_true", help="print aligned REF and HYP lines too")
    parser.add_argument(
        "--confusions", type=int, default=10, metavar="N", help="list the N commonest errors (default: 10)"
    )
    parser.add_output("--csv", kinds.TABLE, metavar="FILE", help="write a row for each utterance")
    parser.add_argument(
        "--language",
        default="en",
        metavar="CODE",
        help="the language of the numbers and the spelling rules: 12 equals twelve (default: en)",
    )
    parser.add_argument(
        "--collar",
        type=float,
        metavar="S",
        help="for the DER, leave out S seconds on each side of a reference turn's start and end (default: 0)",
    )
    add_text_flags(parser)
    add_format_flag(parser, "--ref-format", "rttm")
    add_format_flag(parser, "--hyp-format", "rttm")
    args = parser.parse(argv)

    from e2e.evaluation.api import ScoreResult, score

    # Scoring makes millions of small objects and no cycles. Collecting would take a third of the time.
    gc.disable()
    try:
        result = score(
            args.reference,
            args.hypothesis,
            normalize=not args.no_normalize,
            language=args.language,
            allow_missing=args.allow_missing,
            ref_format=args.ref_format,
            hyp_format=args.hyp_format,
            collar=args.collar,
        )
        if not isinstance(result, ScoreResult):
            if args.csv or args.alignments:
                raise InputError("--csv and --alignments show words, and RTTM has none. Leave them out.")
            print(json.dumps(result.speaker_summary(), indent=2) if args.json else result)
            return
        printed = _as_json(result, args) if args.json else "\n\n".join(_text_sections(result, args))
    finally:
        gc.enable()
    if args.csv:
        result.save_csv(args.csv)
    print(printed)


def add_format_flag(parser: Parser, flag: str, *more_formats: str) -> None:
    names = list(dict.fromkeys([*FORMATS, *more_formats]))
    parser.add_argument(flag, choices=names, metavar="NAME", help=f"{', '.join(names)} (default: detected)")


def add_text_flags(parser: Parser) -> None:
    parser.add_argument("--allow-missing", action="store_true", help="count an id that a file lacks as empty")
    parser.add_argument("--no-normalize", action="store_true", help="compare the text exactly as written")


def _as_json(result: "ScoreResult", args: argparse.Namespace) -> str:
    content = result.scores.summary() | result.speaker_summary()
    confusions = result.confusions(args.confusions)
    content["confusions"] = [edit._asdict() | {"count": count} for edit, count in confusions]
    if args.alignments:
        content["alignments"] = result.alignments()
    return json.dumps(content, ensure_ascii=False, indent=2)


def _text_sections(result: "ScoreResult", args: argparse.Namespace) -> Iterator[str]:
    from e2e.evaluation.report import tables

    if args.alignments:
        for utterance_id, edits in result.alignments().items():
            yield tables.alignment_text(utterance_id, edits)
    if result.speakers:
        yield tables.speakers_text(result.scores)
    if confusions := result.confusions(args.confusions):
        yield tables.confusions_text(confusions)
    yield str(result)
