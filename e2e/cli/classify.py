"""Give each clip a label, such as its emotion, language or speaker. e2e classify fit learns the labels."""

import json
import logging
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from e2e.audio.recording import Recording, find_recordings
from e2e.cli.parser import Parser
from e2e.cli.runtime_flags import add_runtime_flags
from e2e.runtime import Runtime
from lm.support.errors import InputError

log = logging.getLogger(__name__)


def main(argv: Sequence[str]) -> int:
    return fit(argv[1:]) if argv and argv[0] == "fit" else classify(argv)


def fit(argv: Sequence[str]) -> int:
    """Learn a label for each clip, and report the accuracy on held-out clips."""
    parser = Parser("classify fit", fit.__doc__)
    parser.add_argument(
        "source",
        metavar="SOURCE",
        type=Path,
        help="a folder with a folder for each class, a table or a manifest",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="RUN", help="the folder for the classifier"
    )
    parser.add_overwrite_flag()
    parser.add_argument(
        "--from",
        dest="model",
        metavar="MODEL",
        help="pool this model's encoder, such as openai/whisper-base (default: train a small network)",
    )
    parser.add_argument("--label", metavar="COLUMN", help="the column of labels (default: a clip's folder)")
    parser.add_argument(
        "--pattern",
        metavar="REGEX",
        help="take columns from each clip's path, as named groups: (?P<speaker>[a-z]+)_ finds the speaker",
    )
    parser.add_argument("--epochs", type=int, metavar="N", help="without --from: the passes over the clips")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the folds and of training")
    add_runtime_flags(parser)
    args = parser.parse(argv)
    if args.epochs is not None and (args.model or args.epochs < 1):
        parser.error("--epochs is a number from 1 up, and is only for training without --from.")
    if not 0 <= args.seed < 2**32:
        parser.error(f"--seed is a number from 0 to {2**32 - 1}.")

    from e2e.classification.fitting import fit_classifier

    report = fit_classifier(
        args.source,
        args.out,
        model=args.model,
        label_column=args.label,
        pattern=args.pattern,
        epochs=args.epochs,
        seed=args.seed,
        runtime=Runtime(args.device, args.precision).checked(),
        overwrite=args.overwrite,
    )
    print(report)
    if not args.model:
        log.info("A pretrained encoder is often more accurate. To try one, add --from openai/whisper-base.")
    log.info(f"To label recordings: e2e classify {args.out} AUDIO")
    return 0


def classify(argv: Sequence[str]) -> int:
    parser = Parser("classify", __doc__)
    parser.epilog = "To train: e2e classify fit SOURCE [--from MODEL] [--label COLUMN] --out RUN"
    parser.add_argument(
        "run", metavar="RUN", type=Path, help="the folder of e2e classify fit, or its model file"
    )
    parser.add_argument("audio", metavar="AUDIO", nargs="+", help="files, folders, or - for standard input")
    parser.add_argument(
        "--probabilities", action="store_true", help="also print the probability of every label"
    )
    add_runtime_flags(parser)
    args = parser.parse(argv)

    from e2e.classification.model import Classifier, refuse_empty

    classifier = Classifier.load(args.run)
    errors: dict[str, InputError] = {}

    def blocks(recording: Recording) -> Iterator[np.ndarray]:
        try:
            yield from refuse_empty(recording.blocks(classifier.network.frontend.sample_rate), recording.name)
        except InputError as error:  # one bad file does not stop the others
            errors[recording.id] = error

    with find_recordings(args.audio) as recordings:
        results = classifier.probabilities(
            map(blocks, recordings), Runtime(args.device, args.precision).checked()
        )
        for recording, probabilities in zip(recordings, results, strict=True):
            if recording.id in errors:
                print(f"error: {errors[recording.id]}", file=sys.stderr)
                continue
            rounded = probabilities.round(4).tolist()
            best = int(probabilities.argmax())
            row = {"id": recording.id, "label": classifier.labels[best], "confidence": rounded[best]}
            if args.probabilities:
                row["probabilities"] = dict(zip(classifier.labels, rounded, strict=True))
            print(json.dumps(row, ensure_ascii=False), flush=True)
    return 2 if errors else 0
