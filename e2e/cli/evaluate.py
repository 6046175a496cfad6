"""Decode a manifest with a model of any kind, and report its error rates and real-time factor."""

from collections.abc import Sequence

from e2e.cli.enhance import add_enhance_flag
from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, typed_settings


def main(argv: Sequence[str]) -> None:
    parser = Parser("evaluate", __doc__)
    add_model_argument(parser)
    parser.add_argument("manifest", metavar="MANIFEST", help="the utterances, with their references")
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="the folder for result.json and hyp.jsonl"
    )
    parser.add_overwrite_flag()
    parser.add_argument("--name", help="what e2e compare calls this system (default: the folder's name)")
    noise = parser.add_argument_group(
        "noise and reverberation", "SOUNDS is a file, a folder of files, or the word generated."
    )
    noise.add_argument("--noise", metavar="SOUNDS", help="add this noise to the speech")
    noise.add_argument("--snr", type=float, metavar="DB", help="the signal-to-noise ratio (default: 10)")
    noise.add_argument(
        "--rooms", metavar="SOUNDS", help="reverberate with these room impulse responses (RIRs)"
    )
    add_enhance_flag(parser)
    add_search_flags(parser)
    args = parser.parse(argv)

    from e2e.evaluation.api import evaluate

    result = evaluate(
        args.model,
        args.manifest,
        args.out,
        config=args.config,
        name=args.name,
        noise=args.noise,
        snr=args.snr,
        rooms=args.rooms,
        enhance=args.enhance,
        overwrite=args.overwrite,
        **typed_settings(args),
    )
    print(result)
