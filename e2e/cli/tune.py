"""Tune the LM weight and the other decoding weights on a dev set. A weight given as a flag stays fixed."""

from collections.abc import Sequence

from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, typed_settings
from e2e.outputs import kinds


def main(argv: Sequence[str]) -> None:
    parser = Parser("tune", __doc__)
    add_model_argument(parser)
    parser.add_argument("dev", metavar="DEV", help="a manifest that the model was not trained on")
    parser.add_output(
        "--out",
        kinds.SETTINGS,
        required=True,
        metavar="TUNED.yaml",
        help="the chosen settings; the trials are stored beside it",
    )
    parser.add_argument(
        "--trials", type=int, default=50, metavar="N", help="combinations of weights to try (default: 50)"
    )
    parser.add_argument(
        "--grid",
        type=int,
        nargs="?",
        const=5,
        metavar="N",
        help="run a grid search with N values of each weight, in place of --trials (N defaults to 5)",
    )
    parser.add_argument("--seconds", type=float, metavar="X", help="start no new trial after this time")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the random seed (default: 0)")
    parser.add_argument(
        "--metric",
        choices=("wer", "cer"),
        help="count word or character errors (default: words, if the script has spaces)",
    )
    add_search_flags(parser)
    args = parser.parse(argv)

    from e2e.evaluation.api import tune

    result = tune(
        args.model,
        args.dev,
        args.out,
        config=args.config,
        trials=args.trials,
        grid=args.grid,
        seconds=args.seconds,
        seed=args.seed,
        metric=args.metric,
        **typed_settings(args),
    )
    print(result)
