"""Tell which differences between systems are real, and write a report of them."""

import logging
from collections.abc import Sequence

from e2e.cli.parser import Parser

log = logging.getLogger(__name__)


def main(argv: Sequence[str]) -> None:
    parser = Parser("compare", __doc__)
    parser.add_argument("folders", nargs="+", metavar="DIR", help="from e2e evaluate, on the same manifest")
    parser.add_argument("--out", metavar="REPORT.html", help="one file that works offline")
    args = parser.parse(argv)

    from e2e.evaluation.report.comparison import compare

    print(compare(args.folders, args.out))
    if args.out:
        log.info(f"The report is in {args.out}.")
