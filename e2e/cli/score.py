"""Score any system's output against references: manifests, plain lines, STM, CTM, subtitles and more."""

import argparse
import gc
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from e2e.cli.parser import Parser
from e2e.formats import FORMATS
from e2e.text.normalizer import Normalizer

if TYPE_CHECKING:
    from e2e.evaluation.scoring.rates import Scores


def main(argv: Sequence[str]) -> None:
    parser = Parser("score", __doc__)
    parser.add_argument("reference", metavar="REF", type=Path)
    parser.add_argument(
        "hypothesis", metavar="HYP", type=Path, help="a file, or a folder from e2e evaluate or transcribe"
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")
    parser.add_argument("--alignments", action="store_true", help="print aligned REF and HYP lines too")
    parser.add_argument("--confusions", type=int, default=10, metavar="N", help="how many (default: 10)")
    parser.add_argument("--csv", metavar="FILE", help="write a row for each utterance")
    parser.add_argument(
        "--language",
        default="en",
        metavar="CODE",
        help="in which 12 and its words count as equal (default: en)",
    )
    add_text_flags(parser)
    add_format_flag(parser, "--ref-format")
    add_format_flag(parser, "--hyp-format")
    args = parser.parse(argv)

    from e2e.evaluation.report.tables import write_utterances
    from e2e.evaluation.scoring.rates import Scores
    from e2e.evaluation.scoring.sources import Source
    from e2e.evaluation.scoring.transcripts import read_pairs

    reference = Source(args.reference, args.ref_format, is_reference=True, keep_markup=args.no_normalize)
    hypothesis = Source(args.hypothesis, args.hyp_format, keep_markup=args.no_normalize)
    language = None if args.no_normalize else args.language
    gc.disable()  # Millions of small objects and no cycles: collecting would take a third of the time.
    try:
        scores = Scores(read_pairs(reference, hypothesis, normalizer(args), args.allow_missing, language))
        printed = _json(scores, args) if args.json else "\n\n".join(_sections(scores, args))
    finally:
        gc.enable()
    if args.csv:
        write_utterances(args.csv, scores)
    print(printed)


def add_format_flag(parser: Parser, flag: str) -> None:
    parser.add_argument(
        flag, choices=list(FORMATS), metavar="NAME", help=f"{', '.join(FORMATS)} (default: detected)"
    )


def add_text_flags(parser: Parser) -> None:
    parser.add_argument("--allow-missing", action="store_true", help="count an id that a file lacks as empty")
    parser.add_argument("--no-normalize", action="store_true", help="compare the text exactly as written")


def normalizer(args: argparse.Namespace) -> Callable[[str], str]:
    return (lambda text: " ".join(text.split())) if args.no_normalize else Normalizer()


def _json(scores: "Scores", args: argparse.Namespace) -> str:
    content = scores.summary()
    content["confusions"] = [edit._asdict() | {"count": n} for edit, n in scores.confusions(args.confusions)]
    if args.alignments:
        content["alignments"] = {pair.id: scores.metric.align(pair) for pair in scores.pairs}
    return json.dumps(content, ensure_ascii=False, indent=2)


def _sections(scores: "Scores", args: argparse.Namespace) -> Iterator[str]:
    from e2e.evaluation.report import tables

    if args.alignments:
        yield from (tables.alignment_text(pair, scores.metric.align(pair)) for pair in scores.pairs)
    if scores.by_speaker():
        yield tables.speakers_text(scores)
    if confusions := scores.confusions(args.confusions):
        yield tables.confusions_text(confusions)
    yield tables.summary_text(scores.summary())
