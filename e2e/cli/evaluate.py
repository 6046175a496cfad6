"""Decode a manifest with a model of any kind, and score the result."""

from collections.abc import Sequence

from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, open_recognizer
from lm.support.errors import InputError


def main(argv: Sequence[str]) -> None:
    parser = Parser("evaluate", __doc__)
    add_model_argument(parser)
    parser.add_argument("manifest", metavar="MANIFEST")
    parser.add_argument("--out", required=True, metavar="DIR", help="gets result.json and hyp.jsonl")
    parser.add_argument("--name", help="what e2e compare calls this system (default: the folder's name)")
    noise = parser.add_argument_group("noise", "SOUNDS is a file, a folder, or the word generated.")
    noise.add_argument("--noise", metavar="SOUNDS", help="add this to the speech")
    noise.add_argument("--snr", type=float, metavar="DB", help="how far below the speech (default: 10)")
    noise.add_argument("--rooms", metavar="SOUNDS", help="reverberate with these impulse responses")
    add_search_flags(parser)
    args = parser.parse(argv)
    if args.snr is not None and not args.noise:
        raise InputError("--snr is the level of --noise. Name recordings of noise, or add --noise generated.")

    from e2e.evaluation.conditions import Conditions
    from e2e.evaluation.encodings import Encodings
    from e2e.evaluation.harness import evaluate
    from e2e.evaluation.report.tables import summary_text

    conditions = Conditions(args.noise, Conditions.snr if args.snr is None else args.snr, args.rooms)
    recognizer = open_recognizer(args)
    data = Encodings(args.manifest, recognizer, keep=False, conditions=conditions)
    result = evaluate(recognizer, data, args.out, args.name, args.model, args.config).result
    print(summary_text(result))
    print("RTF  {rtf:.2g}: {decode_seconds:.2f} s for {audio_seconds:,.0f} s of audio".format_map(result))
