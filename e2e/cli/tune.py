"""Find the best search weights on a dev set. A weight that is typed as a flag stays fixed."""

from collections.abc import Sequence

from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, open_recognizer


def main(argv: Sequence[str]) -> None:
    parser = Parser("tune", __doc__)
    add_model_argument(parser)
    parser.add_argument("dev", metavar="DEV", help="a manifest that the model was not trained on")
    parser.add_argument("--out", required=True, metavar="TUNED.yaml", help="the trials are kept beside it")
    parser.add_argument("--trials", type=int, default=50, metavar="N", help="passes over DEV (default: 50)")
    parser.add_argument(
        "--grid", type=int, nargs="?", const=5, metavar="N", help="try N values of each weight (default: 5)"
    )
    parser.add_argument("--seconds", type=float, metavar="X", help="start no trial after this time")
    parser.add_argument("--seed", type=int, default=0, metavar="N")
    add_search_flags(parser)
    args = parser.parse(argv)

    from e2e.evaluation.tuning.tuner import tune

    typed = [name for name, value in vars(args).items() if value is not None]
    options = {"grid": args.grid, "seconds": args.seconds, "seed": args.seed, "fixed": typed}
    print(tune(open_recognizer(args), args.dev, args.out, args.trials, **options))
