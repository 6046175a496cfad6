"""CTC beam search over 1,000 pieces with a word 4-gram, against pyctcdecode and Flashlight.

The posteriors are derived from the character model's, on every fourth utterance. Paths are drawn from
that model, their texts are cut into pieces, and each piece is put on the frame of its last letter. The
share of paths that have a piece on a frame is its probability there, above a low floor. So the
confusions are a real model's. --tune tunes all three decoders' weights again.
"""

import numpy as np

from benchmarks.ctc_decoders import (
    FLASHLIGHT,
    OURS,
    PYCTCDECODE,
    Task,
    argument_parser,
    read_lm_text,
    read_task,
)
from benchmarks.ctc_search import compare
from e2e.text.tokenizer import BLANK, Tokenizer

PIECES = 1000
PATHS = 48  # sampled for each utterance
TEMPERATURE = 0.7  # of that sampling
FLOOR = 1e-3  # the probability that is spread over all pieces at each frame
WEIGHTS = {
    OURS: {"lm_weight": 0.3, "length_bonus": 2.0, "unknown_penalty": 1.5},
    PYCTCDECODE: {"alpha": 0.5, "beta": 3.5, "unk_score_offset": -6.0},
    FLASHLIGHT: {"lm_weight": 0.92, "word_score": 2.0},
}
PRUNINGS = {
    OURS: [{"beam": beam} for beam in (4, 8, 16, 64)],
    PYCTCDECODE: [{"beam_width": 16}],
    FLASHLIGHT: [{"beam_size": 32, "beam_threshold": 8, "beam_size_token": 10}],
}
TUNED_AT = {OURS: {"beam": 16}, PYCTCDECODE: PRUNINGS[PYCTCDECODE][0], FLASHLIGHT: PRUNINGS[FLASHLIGHT][0]}


def piece_posteriors(
    log_probs: np.ndarray, letters: list[str], tokenizer: Tokenizer, rng: np.random.Generator
) -> np.ndarray:
    """Return log-probabilities [frames, pieces] made from `log_probs` [frames, letters]."""
    lengths = np.array([len(piece.lstrip("▁")) for piece in tokenizer.pieces])
    shares = rng.exponential(FLOOR / len(tokenizer), (len(log_probs), len(tokenizer)))
    for path in (log_probs / TEMPERATURE + rng.gumbel(size=(PATHS, *log_probs.shape))).argmax(axis=2):
        frames = np.flatnonzero((path != BLANK) & (np.diff(path, prepend=BLANK) != 0))
        tokens = np.array(tokenizer.encode("".join(letters[label] for label in path[frames])), int)
        letter_frames = frames[path[frames] != letters.index(" ")]
        # A lone "▁" has no letter, and goes on the frame before its word.
        bare = lengths[tokens] == 0
        places = np.maximum(letter_frames[np.cumsum(lengths[tokens]) - 1 + bare] - bare, 0)
        pieces = np.full(len(path), BLANK)
        pieces[places] = tokens
        shares[np.arange(len(path)), pieces] += 1 / PATHS
    return np.log(shares / shares.sum(axis=1, keepdims=True)).astype(np.float32)


def piece_task(characters: Task, text: list[str]) -> Task:
    tokenizer = Tokenizer.train(text[::10], "unigram", PIECES)
    rng = np.random.default_rng(0)
    return Task(
        labels=list(tokenizer.pieces),
        log_probs=[
            piece_posteriors(each, characters.labels, tokenizer, rng) for each in characters.log_probs
        ],
        references=characters.references,
        spell=tokenizer.units.split,
    )


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--tune", action="store_true", help="search the weights first")
    arguments = parser.parse_args()
    task = piece_task(read_task(arguments.corpora).quarter(), read_lm_text(arguments.corpora))
    compare(task, arguments.corpora, WEIGHTS, PRUNINGS, TUNED_AT if arguments.tune else None)


if __name__ == "__main__":
    main()
