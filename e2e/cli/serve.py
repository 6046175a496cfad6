"""Serve a model: OpenAI's transcription API, Vosk's WebSocket protocol, and a page for a browser."""

import gc
import os
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, open_recognizer
from e2e.cli.speaker_flags import add_speaker_flags
from e2e.serving import Access, Limits, serve
from e2e.serving.vosk import DEFAULT_RATE
from e2e.speakers.kinds import make_embedding_diarizer
from e2e.web.access import KEY_VARIABLE
from e2e.web.sockets import bind
from lm.support.hub import is_hub_name


def main(argv: Sequence[str]) -> None:
    parser = Parser("serve", f"{__doc__} If {KEY_VARIABLE} is set, clients must send that key.")
    add_model_argument(parser)
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    parser.add_argument(
        "--port", type=int, default=8000, help="the port; 0 picks a free one (default: %(default)s)"
    )
    parser.add_argument(
        "--rate",
        metavar="HZ",
        type=int,
        default=DEFAULT_RATE,
        help="the sample rate of live audio whose client declares none (default: %(default)s)",
    )
    parser.add_argument(
        "--allow-host",
        metavar="NAME",
        action="append",
        help="a host name to accept; not needed with an API key",
    )
    parser.add_argument(
        "--allow-origin",
        metavar="URL",
        action="append",
        help="a web origin whose pages may call the server (CORS)",
    )
    group = parser.add_argument_group("limits")
    for limit in fields(Limits):
        group.add_argument(
            "--" + limit.name.replace("_", "-"),
            metavar="N",
            type=limit.type,
            default=limit.default,
            help=limit.metadata["help"] + " (default: %(default)s)",
        )
    add_speaker_flags(parser, with_turns=False)
    add_search_flags(parser)
    args = parser.parse(argv)
    limits = Limits(**{limit.name: getattr(args, limit.name) for limit in fields(Limits)})
    access = Access(os.environ.get(KEY_VARIABLE), args.allow_host or (), args.allow_origin or ())
    bind(args.host, args.port).close()  # report a bad address before the slow loading of the model
    name = args.model if is_hub_name(args.model) else Path(args.model).resolve().name
    if diarizer := make_embedding_diarizer(args.speakers, args.speaker_model, args.voices, args.threads):
        diarizer.open_model()
    recognizer = open_recognizer(args)
    # Otherwise each full garbage collection would stall all clients while it scans the libraries' objects.
    gc.freeze()
    serve(
        recognizer,
        args.host,
        args.port,
        name=name,
        limits=limits,
        access=access,
        rate=args.rate,
        diarizer=diarizer,
    )
