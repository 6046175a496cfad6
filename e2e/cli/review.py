"""Draft transcripts with a model, and correct them in a browser, the most doubtful parts first.

With a model and recordings, it drafts what is new and redrafts what is unchecked, while the editor is open.
With a project alone, it opens the editor. e2e run, e2e prepare and e2e convert take a project as a source.
"""

import argparse
import json
import logging
import os
import sys
import time
import webbrowser
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_search_flags, typed_settings
from e2e.cli.speaker_flags import add_speaker_flags
from e2e.project.database import database_path
from e2e.project.queue import queue_order
from e2e.project.segments import Status, find_segment
from e2e.project.store import Project, utterance_id
from e2e.review.app import DraftingState
from e2e.review.server import serve_editor
from e2e.review.summary import summarize
from e2e.web.access import KEY_VARIABLE
from e2e.web.sockets import bind
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_DRAFTING_FLAGS = ("out", "transcripts", "config", "speakers", "speaker_model", "voices", "turns")


def main(argv: Sequence[str]) -> int:
    args = _parse(argv)
    serves = not (args.no_serve or args.list)
    with ExitStack() as stack:
        listener = stack.enter_context(bind(args.host, args.port)) if serves else None
        draft: Callable[[DraftingState], int] | None = None
        if args.audio:
            from e2e.cli.review_drafting import prepare_drafting

            project, draft = prepare_drafting(args)
        else:
            project = Project(args.model)
        state = DraftingState("Drafting is about to start." if draft else "")
        if listener:
            address = stack.enter_context(
                serve_editor(project, listener, state, os.environ.get(KEY_VARIABLE))
            )
            log.info(f"The editor is at {address}\nCtrl-C stops it. Every edit is saved as it is made.")
            if sys.stderr.isatty():
                _open_browser(address)
        status = draft(state) if draft else 0
        if listener:
            with suppress(KeyboardInterrupt):
                while True:
                    time.sleep(3600)
    if args.list:
        _print_list(project)
    else:
        print(summarize(project))
    return status


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = Parser("review", __doc__)
    add = parser.add_argument
    add("model", metavar="MODEL|PROJECT", help="the model that drafts, or alone the project to open")
    add("audio", metavar="AUDIO", nargs="*", help="files or folders of recordings")
    add("--out", type=Path, metavar="PROJECT", help="the project's folder, new or existing")
    add(
        "--transcripts",
        type=Path,
        action="append",
        metavar="PATH",
        help="existing transcripts to correct in place of drafts: a file in any format, or a folder of them",
    )
    add("--no-serve", action="store_true", help="do not open the editor")
    add("--list", action="store_true", help="print the segments as JSON Lines, in the queue's order")
    add("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    add("--port", type=int, default=8000, help="the port; 0 picks a free one (default: %(default)s)")
    add_speaker_flags(parser)
    add_search_flags(parser)
    args = parser.parse(argv)
    if args.audio and not args.out:
        parser.error("Name the project's folder with --out.")
    if args.audio and database_path(args.model):
        parser.error(
            f"{args.model} is a project. To draft, give a model: e2e review MODEL AUDIO --out {args.model}"
        )
    given = [*typed_settings(args), *(name for name in _DRAFTING_FLAGS if getattr(args, name))]
    if given and not args.audio:
        parser.error(f"--{given[0].replace('_', '-')} is for drafting, which needs both MODEL and AUDIO.")
    if "-" in args.audio:
        raise InputError(
            "A project refers to its audio files, so it cannot take standard input. Save it first."
        )
    return args


def _open_browser(address: str) -> None:
    """Open the editor, unless the only browser is one that would take over the terminal."""
    if sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        webbrowser.open(address)


def _print_list(project: Project) -> None:
    """Print the unchecked segments in the queue's order, and then the checked ones."""
    recordings = {recording.id: recording for recording in project.recordings()}
    paths = {
        id_: str(each.find_audio(project.folder) or each.absolute_path) for id_, each in recordings.items()
    }
    with project.reading() as connection:
        query = "SELECT id FROM segments WHERE status = ? ORDER BY recording, start"
        checked = [id_ for (id_,) in connection.execute(query, [Status.CHECKED])]
    ids = [*queue_order(project), *checked]
    for first in range(0, len(ids), 1000):  # a slow reader of the output must not keep the editor from saving
        with project.reading() as connection:
            segments = [find_segment(connection, id_) for id_ in ids[first : first + 1000]]
        for segment in filter(None, segments):
            row = {
                "id": utterance_id(recordings[segment.recording], segment),
                "audio_filepath": paths[segment.recording],
                "offset": segment.start,
                "duration": round(segment.seconds, 3),
                "text": segment.text,
                "speaker": segment.speaker,
                "checked": segment.status == Status.CHECKED,
                "split": segment.split,
            }
            print(json.dumps(row, ensure_ascii=False).encode(errors="backslashreplace").decode())
