"""Decode a manifest with a model of any kind, and score the result."""

from collections.abc import Sequence

from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, open_recognizer


def main(argv: Sequence[str]) -> None:
    parser = Parser("evaluate", __doc__)
    add_model_argument(parser)
    parser.add_argument("manifest", metavar="MANIFEST")
    parser.add_argument("--out", required=True, metavar="DIR", help="gets result.json and hyp.jsonl")
    parser.add_argument("--name", help="what e2e compare calls this system (default: the folder's name)")
    add_search_flags(parser)
    args = parser.parse(argv)

    from e2e.evaluation.harness import evaluate
    from e2e.evaluation.report.tables import summary_text

    result = evaluate(
        open_recognizer(args), args.manifest, args.out, args.name, args.model, args.config
    ).result
    print(summary_text(result))
    print("RTF  {rtf:.2g}: {decode_seconds:.2f} s for {audio_seconds:,.0f} s of audio".format_map(result))
