"""Rebuild the corpus librispeech-10h from LibriSpeech, and make a text for its language models.

    python -m benchmarks.librispeech_10h corpus LibriSpeech librispeech_finetuning --out librispeech-10h
    python -m benchmarks.librispeech_10h text TEXT... --held-out LibriSpeech/test-clean --out lm-text.txt

`corpus` copies the utterances that librispeech-10h.tsv lists. They lie in LibriSpeech's train-clean-100 and
test-clean (openslr.org/12), or in Mini LibriSpeech (openslr.org/31) and Libri-light's labelled set.

`text` normalises files of one sentence a line, and drops repeated lines. It also drops each line that equals
a held-out sentence, or shares eight words in a row with one. The text behind docs/results.md was filtered by
that rule, from transcripts of LibriSpeech, CrowdSpeech, LibriTTS and LJ Speech. It has 53,919 lines and
1,097,473 words. Which of their transcripts it took is not recorded, so a new text will be like it, not equal.
"""

import argparse
import shutil
from pathlib import Path

from e2e.audio.reading import AUDIO_SUFFIXES
from e2e.data.sentences import read_sentences
from e2e.text.normalizer import Normalizer

LISTS = Path(__file__).with_name("librispeech-10h.tsv")
SHARED_WORDS = 8


def listed_utterances():
    """Yield the split and the id of each utterance of the corpus."""
    for line in LISTS.read_text().splitlines():
        if not line.startswith("#"):
            split, chapter, spans = line.split("\t")
            for span in spans.split():
                first, _, last = span.partition("-")
                for number in range(int(first), int(last or first) + 1):
                    yield split, f"{chapter}-{number:04}"


def transcripts(folders):
    """Return the transcript of each utterance under folders in LibriSpeech's layout."""
    files = (file for folder in folders for file in folder.rglob("*.trans.txt"))
    return dict(line.split(" ", 1) for file in files for line in file.read_text().splitlines())


def copy_corpus(sources, out):
    texts = transcripts(sources)
    audio = {path.stem: path for each in sources for path in each.rglob("*") if path.suffix in AUDIO_SUFFIXES}
    wanted = list(listed_utterances())
    if missing := [name for _, name in wanted if name not in texts or name not in audio]:
        raise SystemExit(f"{len(missing)} utterances are not in these folders, such as {missing[0]}.")
    out.mkdir(parents=True)
    for split, name in wanted:
        speaker, chapter, _ = name.split("-")
        folder = out / split / speaker / chapter
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(audio[name], folder)
        with (folder / f"{speaker}-{chapter}.trans.txt").open("a") as file:
            print(name, texts[name], file=file)
    print(f"Copied {len(wanted):,} utterances.")


def word_runs(sentence):
    """Return each run of `SHARED_WORDS` words, or the whole sentence if it is shorter."""
    words = tuple(sentence.split())
    return {words[start : start + SHARED_WORDS] for start in range(max(1, len(words) - SHARED_WORDS + 1))}


def write_text(sources, held_out, out):
    normalize = Normalizer()
    forbidden = set().union(*(word_runs(normalize(text)) for text in transcripts(held_out).values()))
    if not forbidden:
        raise SystemExit("--held-out holds no *.trans.txt file.")
    lines = dict.fromkeys(line for path in sources for line in read_sentences(path, normalize))
    kept = [line for line in lines if forbidden.isdisjoint(word_runs(line))]
    with out.open("x", encoding="utf-8") as file:
        file.writelines(f"{line}\n" for line in kept)
    print(f"Kept {len(kept):,} of {len(lines):,} different lines.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=("corpus", "text"))
    parser.add_argument("sources", type=Path, nargs="+", help="LibriSpeech's folders, or text files")
    parser.add_argument("--held-out", type=Path, nargs="+", default=[], help="the folders of dev and test")
    parser.add_argument("--out", type=Path, required=True, help="a folder or a file that does not exist yet")
    args = parser.parse_args()
    if args.what == "corpus":
        copy_corpus(args.sources, args.out)
    else:
        write_text(args.sources, args.held_out, args.out)


if __name__ == "__main__":
    main()
