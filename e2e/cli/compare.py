"""Test which differences between systems' error rates are significant, and write an HTML report."""

import logging
from collections.abc import Sequence

from e2e.cli.parser import Parser
from e2e.outputs import kinds

log = logging.getLogger(__name__)


def main(argv: Sequence[str]) -> None:
    parser = Parser("compare", __doc__)
    parser.add_argument(
        "folders", nargs="+", metavar="DIR", help="folders that e2e evaluate wrote for the same manifest"
    )
    parser.add_output(
        "--out", kinds.HTML, metavar="REPORT.html", help="write the report: one file, which works offline"
    )
    args = parser.parse(argv)

    from e2e.evaluation.report.comparison import compare

    print(compare(args.folders, args.out))
    if args.out:
        log.info(f"The report is in {args.out}.")
