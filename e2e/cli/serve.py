"""Serve a model: OpenAI's transcription API, Vosk's WebSocket protocol, and a page for a browser."""

import gc
import os
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, open_recognizer
from e2e.serving import Access, Limits, serve
from e2e.serving.server import bind
from e2e.serving.vosk import DEFAULT_RATE
from lm.support.hub import is_hub_name

KEY_VARIABLE = "E2E_API_KEY"


def main(argv: Sequence[str]) -> None:
    parser = Parser("serve", f"{__doc__} If {KEY_VARIABLE} is set, clients must send that key.")
    add_model_argument(parser)
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (%(default)s)")
    parser.add_argument("--port", type=int, default=8000, help="0 takes a free one (%(default)s)")
    parser.add_argument(
        "--rate",
        metavar="HZ",
        type=int,
        default=DEFAULT_RATE,
        help="of live audio that names none (%(default)s)",
    )
    parser.add_argument(
        "--allow-host", metavar="NAME", action="append", help="a name of this server; not needed with a key"
    )
    parser.add_argument(
        "--allow-origin", metavar="URL", action="append", help="another site whose pages may use the server"
    )
    group = parser.add_argument_group("limits")
    for limit in fields(Limits):
        group.add_argument(
            "--" + limit.name.replace("_", "-"),
            metavar="N",
            type=limit.type,
            default=limit.default,
            help=limit.metadata["help"] + " (%(default)s)",
        )
    add_search_flags(parser)
    args = parser.parse(argv)
    limits = Limits(**{limit.name: getattr(args, limit.name) for limit in fields(Limits)})
    access = Access(os.environ.get(KEY_VARIABLE), args.allow_host or (), args.allow_origin or ())
    bind(args.host, args.port).close()  # fails before the model is loaded in vain
    name = args.model if is_hub_name(args.model) else Path(args.model).resolve().name
    recognizer = open_recognizer(args)
    gc.freeze()  # or each full collection would hold up every client while it walks the libraries' objects
    serve(recognizer, args.host, args.port, name=name, limits=limits, access=access, rate=args.rate)
