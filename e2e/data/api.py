"""The Python form of ``e2e prepare``."""

from contextlib import nullcontext
from pathlib import Path

from e2e.console import show_progress
from e2e.data.prepare import prepare as write_manifests
from e2e.data.sources import Sources
from e2e.data.summary import PreparedCorpus, SplitSummary
from e2e.text.normalizer import Normalizer
from lm.support.atomic import check_writable
from lm.support.textfile import fallback_encoding

__all__ = ["PreparedCorpus", "SplitSummary", "prepare"]


def prepare(
    source: Sources,
    out: str | Path,
    *,
    tier: str | None = None,
    text: str | None = None,
    keep_splits: str | Path | None = None,
    skip_bad: bool = False,
    keep_text: bool = False,
    keep_markup: bool = False,
    letters: str = "",
    language: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> PreparedCorpus:
    """Check a corpus, and write its train, dev and test manifests.

    The corpus's layout is detected, every recording is decoded once, and the transcripts are normalised.
    A dev or test set that the corpus lacks is held out from its training set.

    Args:
        source: A folder, an archive, or a single manifest, table or subtitle file; or a list of several.
        out: The folder for ``train.jsonl``, ``dev.jsonl`` and ``test.jsonl``. Archives are unpacked there.
        tier: The tier of ELAN or Praat files that holds the transcripts. Commas separate several.
        text: A glob for the transcript files, such as ``*.words``, or the name of their column.
        keep_splits: An earlier run's folder, or a folder of manifests, whose utterances keep their splits.
            Those of the manifests in `out` always do.
        skip_bad: Leave out bad utterances and files, instead of raising an error.
        keep_text: Keep capitals and punctuation in the transcripts.
        keep_markup: Keep non-speech tags such as ``[noise]`` and ``<unk>``.
        letters: Punctuation that is a letter in this language, such as an apostrophe.
        language: The language's code, for its rules of case: with ``tr``, ``I`` becomes ``ı``.
        encoding: The code page of text files that are not Unicode, such as ``cp1251``.
        overwrite: Replace manifests in `out` that were edited, or that `prepare` did not write.
        progress: Print progress and warnings on standard error.

    Returns:
        The manifests' paths, the size of each split, the layout that was found, and the warnings.

    Raises:
        InputError: If the corpus cannot be read or `out` cannot be used, or if there are bad items and
            `skip_bad` is off. The message lists the bad items, and nothing is written.
    """
    check_writable(out)
    normalizer = Normalizer(
        lowercase=not keep_text, strip_punctuation=not keep_text, letters=letters, language=language
    )
    # Without an `encoding`, one that the command line has set stays in force.
    with show_progress(progress), fallback_encoding(encoding) if encoding else nullcontext():
        return write_manifests(
            source,
            out,
            skip_bad,
            normalizer,
            keep_markup,
            tier=tier,
            text=text,
            keep_splits=keep_splits,
            overwrite=overwrite,
        )
