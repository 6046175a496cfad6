"""Run e2e run on the AN4 corpus: your copy, or a download, or without a network synthetic speech."""

from collections.abc import Sequence
from pathlib import Path

from e2e.cli.parser import Parser
from e2e.cli.run import parse_run_flags, run_and_print

_AT_MOST_THREE_MINUTES = {"trainer.max_time": "00:00:03:00"}  # shortens the schedule on a slow machine


def main(argv: Sequence[str]) -> None:
    parser = Parser("demo", __doc__)
    parser.add_argument(
        "an4", type=Path, nargs="?", metavar="AN4", help="the corpus's folder; default: $E2E_CORPORA/an4"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("runs/demo"), metavar="RUN", help="default: runs/demo"
    )
    parser.add_argument("--offline", action="store_true", help="do not try to download AN4")
    args = parse_run_flags(parser, argv)
    if not (args.config or args.overrides or args.start):
        args.overrides = _AT_MOST_THREE_MINUTES

    from e2e.data.demo import demo_corpus

    corpus = demo_corpus(args.an4, args.out / "corpus", download=not args.offline)
    run_and_print(corpus.path, args)
    if corpus.synthetic:
        print("This speech is synthetic (eSpeak NG): its error rates say nothing about real speech.")
