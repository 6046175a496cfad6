"""Vote over several systems' outputs (ROVER), with their confidences. Name the best system first."""

from collections.abc import Sequence
from pathlib import Path

from e2e.cli.parser import Parser
from e2e.cli.score import add_format_flag, add_text_flags, normalizer
from e2e.evaluation.scoring.combination import combine, ctm_lines, jsonl_lines
from e2e.evaluation.scoring.rover import Voting
from e2e.evaluation.scoring.sources import Source
from lm.support.atomic import write_lines


def main(argv: Sequence[str]) -> None:
    parser = Parser("combine", __doc__)
    parser.add_argument(
        "systems", nargs="+", metavar="HYP", type=Path, help="files, or e2e evaluate's folders"
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: standard output")
    parser.add_argument("--format", choices=("jsonl", "ctm"), help="default: ctm for FILE.ctm, else jsonl")
    add_format_flag(parser, "--hyp-format")
    for name, meaning in (
        ("confidence_weight", "the share of a vote that depends on confidence"),
        ("gap_confidence", "the confidence of a vote for no word"),
    ):
        flag, default = "--" + name.replace("_", "-"), getattr(Voting, name)
        parser.add_argument(flag, type=float, default=default, metavar="X", help=f"{meaning} ({default})")
    add_text_flags(parser)
    args = parser.parse(argv)
    if len(args.systems) < 2:
        parser.error("A vote needs at least two systems.")

    voting = Voting(args.confidence_weight, args.gap_confidence)
    sources = [Source(path, args.hyp_format, keep_markup=args.no_normalize) for path in args.systems]
    combined = combine(sources, voting, normalizer(args), args.allow_missing)
    as_ctm = args.format == "ctm" if args.format else args.out and args.out.suffix.lower() == ".ctm"
    lines = list(ctm_lines(combined) if as_ctm else jsonl_lines(combined))
    if args.out:
        write_lines(args.out, lines)
    else:
        print(*lines, sep="\n")
