"""Combine several systems' outputs by ROVER voting. Name the best system first, since it wins ties."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from e2e.cli.parser import Parser
from e2e.cli.score import add_format_flag, add_text_flags
from e2e.evaluation.scoring.combination import combine, ctm_lines, jsonl_lines
from e2e.evaluation.scoring.rover import Rover
from e2e.evaluation.scoring.rules import TextRules
from e2e.evaluation.scoring.sources import Source
from e2e.formats import SUFFIXES
from e2e.formats.writing import check_suffix
from e2e.outputs import kinds
from e2e.outputs.guard import check_output
from lm.support.atomic import write_lines


def main(argv: Sequence[str]) -> None:
    parser = Parser("combine", __doc__)
    parser.add_argument(
        "systems", nargs="+", metavar="HYP", type=Path, help="files, or e2e evaluate's folders"
    )
    parser.add_output("--out", _output_kind, type=Path, metavar="FILE", help="default: standard output")
    parser.add_argument("--format", choices=("jsonl", "ctm"), help="default: ctm for FILE.ctm, else jsonl")
    add_format_flag(parser, "--hyp-format")
    parser.add_argument(
        "--confidence-weight",
        type=float,
        default=Rover.confidence_weight,
        metavar="X",
        help="the share of a vote that depends on the word's confidence (default: %(default)s)",
    )
    parser.add_argument(
        "--gap-confidence",
        type=float,
        default=Rover.gap_confidence,
        metavar="X",
        help="the confidence of a NULL arc, which is a vote for no word (default: %(default)s)",
    )
    add_text_flags(parser)
    args = parser.parse(argv)
    if len(args.systems) < 2:
        parser.error("A vote needs at least two systems.")
    if args.out:
        transcripts = (
            file for path in args.systems for file in path.glob("*") if file.suffix.lower() in SUFFIXES
        )
        check_output(args.out, _output_kind(args), transcripts)
        if not args.format:
            check_suffix(args.out, ("json", "ctm"))

    rover = Rover(args.confidence_weight, args.gap_confidence)
    sources = [Source(path, args.hyp_format, keep_markup=args.no_normalize) for path in args.systems]
    combined = combine(sources, rover, TextRules(not args.no_normalize), args.allow_missing)
    lines = list(ctm_lines(combined) if _writes_ctm(args) else jsonl_lines(combined))
    if args.out:
        write_lines(args.out, lines)
    else:
        print(*lines, sep="\n")


def _writes_ctm(args: argparse.Namespace) -> bool:
    return args.format == "ctm" if args.format else args.out is not None and args.out.suffix.lower() == ".ctm"


def _output_kind(args: argparse.Namespace) -> kinds.FileKind:
    return kinds.TEXT if _writes_ctm(args) else kinds.JSON_TRANSCRIPTS
