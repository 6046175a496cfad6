"""e2e run on AN4: your copy, or a download, or without a network a synthetic stand-in."""

from collections.abc import Sequence
from pathlib import Path

from e2e.cli.parser import Parser
from e2e.cli.run import execute, parse_run_flags


def main(argv: Sequence[str]) -> None:
    parser = Parser("demo", __doc__)
    parser.add_argument("an4", type=Path, nargs="?", metavar="AN4", help="a folder that holds the corpus")
    parser.add_argument(
        "--out", type=Path, default=Path("runs/demo"), metavar="RUN", help="default: runs/demo"
    )
    parser.add_argument("--offline", action="store_true", help="do not try to download AN4")
    args = parse_run_flags(parser, argv)
    if not (args.config or args.fit_arguments or args.start):  # on a slow machine, shorten the schedule
        args.fit_arguments = ["--trainer.max_time=00:00:03:00"]

    from e2e.data.demo import demo_corpus

    corpus = demo_corpus(args.an4, args.out / "corpus", download=not args.offline)
    execute(corpus.path, args)
    if corpus.synthetic:
        print("This speech is synthetic (eSpeak NG): its error rates say nothing about real speech.")
