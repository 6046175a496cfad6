"""Importers for transcript lists, such as LibriSpeech's, with a recording's id and text on each line."""

import re
import shlex
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from e2e.data.importers.column_content import are_labels, are_recurring_names
from e2e.data.importers.columns import is_metadata_file, resolve_transcript
from e2e.data.importers.corpus import CorpusEntry, ImportedCorpus
from e2e.data.importers.tree import FileTree, audio_stem, is_audio
from e2e.formats import structure_in
from lm.support.errors import InputError, abbreviated_list
from lm.support.textfile import numbered_lines

_PREVIEW_LINES = 20


@dataclass(frozen=True)
class Listing:
    """The format of a transcript list: a text file with a line for each recording."""

    name: str
    """The name of the layout, for the report."""
    file: str
    """A regular expression for the end of the list's path. It may have the group ``speaker``."""
    line: str
    """A regular expression for a line, with the groups ``audio`` and ``text``, and perhaps ``speaker``.

    It has the group ``id`` if the utterance's id is not the stem of its audio file.
    """
    example: str
    """A well-formed line, for error messages."""
    speaker_folder_depth: int | None = None
    """If speakers share file names, the number of levels from the list's folder up to the speaker's."""
    allows_missing_audio: bool = False
    """Whether the publisher lists audio that it does not ship. Missing audio is then only a warning."""
    clean: Callable[[str], str] = str
    """Removes the corpus's own annotations from a transcript."""
    skipped_line: str | None = None
    """A regular expression for lines that hold no utterance, and are skipped."""

    def read(self, tree: FileTree) -> ImportedCorpus | None:
        """Import the lists in this format, or return None if there are none."""
        path_ending = re.compile(f"/(?:{self.file})$", re.IGNORECASE)
        lists = [path for path in tree.non_audio_files if path_ending.search(path.as_posix())]
        # If one file fits, all are read, so that a damaged one is reported.
        return self.read_files(lists, tree) if any(self.fits(path, tree) for path in lists) else None

    def lines(self, path: Path) -> Iterator[tuple[int, str]]:
        """Yield the number and the text of each line that should hold an utterance."""
        for number, line in numbered_lines(path):
            if (line := line.strip()) and not (self.skipped_line and re.fullmatch(self.skipped_line, line)):
                yield number, line

    def fits(self, path: Path, tree: FileTree) -> bool:
        """Whether most of the file's first lines are in this format."""
        with tree.probing(path):
            matches = [re.fullmatch(self.line, line) for _, line in islice(self.lines(path), _PREVIEW_LINES)]
            return 2 * sum(map(bool, matches)) > len(matches)
        return False  # `probing` has caught an error in reading the file

    def read_files(self, paths: list[Path], tree: FileTree) -> ImportedCorpus:
        """Import the lists at `paths`. Each line that is not in this format becomes a problem."""
        corpus = ImportedCorpus(self.name)
        pattern = re.compile(self.line)
        without_audio: list[str] = []
        for path in paths:
            path_ending = re.search(f"/(?:{self.file})$", path.as_posix(), re.IGNORECASE)
            with corpus.collect_problems():
                for number, line in self.lines(path):
                    with corpus.collect_problems(where := f"{path}:{number}"):
                        if not (match := pattern.fullmatch(line)):
                            raise InputError(f"expected a line like `{self.example}`.")
                        fields = (path_ending.groupdict() if path_ending else {}) | match.groupdict()
                        if (
                            self.allows_missing_audio
                            and audio_stem(fields["audio"]) not in tree.audio_by_stem
                        ):
                            without_audio.append(fields["audio"])
                        else:
                            corpus.entries.append(self._entry(fields, where, path, tree))
        if without_audio:
            corpus.notes.append(
                f"Left out utterances that are listed but have no audio: {abbreviated_list(without_audio)}."
            )
        return corpus

    def _entry(self, fields: dict[str, str], where: str, path: Path, tree: FileTree) -> CorpusEntry:
        written = fields["audio"]
        base = path.parents[self.speaker_folder_depth or 0]
        audio = Path(tree.find_audio(written, base))
        name = fields.get("id") or (None if "/" in written or "\\" in written else audio.stem)
        if self.speaker_folder_depth is not None:
            if not audio.is_relative_to(base):
                raise InputError(f"{written}: no such file in {base}.")
            name = f"{base.name}-{audio.stem}"
        text = self.clean(resolve_transcript(fields["text"] or "", base))
        split = tree.split_of(path) or (
            tree.split_of(audio.parent) if audio.is_relative_to(tree.root) else None
        )
        return CorpusEntry(where, str(audio), text, name, fields.get("speaker"), split)


_TRAILING_TEXT = r"(?:\s+(?P<text>.*))?"
_CELL = r"[^\t]*"

LIBRISPEECH = Listing(
    "LibriSpeech",
    r"[^/]*\.trans\.txt",
    rf"(?P<audio>(?P<speaker>[^-\s]+?(?=-)|[^_\s]+)\S*){_TRAILING_TEXT}",
    "19-198-0000 WORDS",
)
LIBRITTS = Listing(
    "LibriTTS",
    r"[^/]*\.trans\.tsv",
    rf"(?P<audio>(?P<speaker>\d+)_\w+)\t{_CELL}\t(?P<text>{_CELL})",
    "19_198_000000_000000<tab>as printed<tab>as spoken",
    allows_missing_audio=True,
)
MLS = Listing(
    "Multilingual LibriSpeech",
    r"transcripts\.txt",
    rf"(?P<audio>(?P<speaker>\d+)_\d+_\d+){_TRAILING_TEXT}",
    "4800_10003_000000<tab>words",
)
AISHELL = Listing(
    "AISHELL",
    r"aishell_transcript[^/]*\.txt",
    rf"(?P<audio>\w*(?P<speaker>S\d+)W\d+){_TRAILING_TEXT}",
    "BAC009S0002W0122 words",
)
AISHELL_2 = Listing(
    "AISHELL-2",
    r"trans\.txt",
    rf"(?P<audio>[AIM](?P<speaker>[CDT]\d{{4}})W\d+){_TRAILING_TEXT}",
    "IC0001W0001 words",
)
AISHELL_3 = Listing(
    "AISHELL-3",
    r"content\.txt",
    rf"(?P<audio>(?P<speaker>SSB\d{{4}})\d+\.wav){_TRAILING_TEXT}",
    "SSB00050001.wav 广 guang3 州 zhou1",
    clean=lambda text: "".join(text.split()[::2]),
)
FLEURS = Listing(
    "FLEURS",
    r"(?:train|dev|test)\.tsv",
    rf"\d+\t(?P<audio>{_CELL}\.wav)\t{_CELL}\t(?P<text>{_CELL})\t{_CELL}\t\d+\t[A-Za-z]+",
    "id<tab>file<tab>as printed<tab>normalised<tab>letters<tab>samples<tab>gender",
)
OPENSLR_ASR = Listing(
    "OpenSLR",
    r"utt_spk_text\.tsv",
    rf"(?P<audio>\S+)\t(?P<speaker>\S+)\t(?P<text>{_CELL})",
    "id<tab>speaker<tab>words",
)
OPENSLR_TTS = Listing(
    "OpenSLR",
    r"line_index[^/]*\.[ct]sv",
    r"(?:\w+, )?(?P<audio>(?P<speaker>[a-z]{2,4}_\d+)_\d+)(?:\.wav)?(?:\t+|, )(?P<text>.*)",
    "guf_01234_00012345678<tab>words",
)
VOXFORGE = Listing(
    "VoxForge",
    r"(?:anonymous|(?P<speaker>[^/-]+))[^/]*/etc/PROMPTS",
    rf"(?:\S*/)?(?P<audio>[^/\s]+){_TRAILING_TEXT}",
    "ann-20100101-abc/mfc/a0001 WORDS",
    speaker_folder_depth=1,
)
FESTVOX = Listing(
    "CMU Arctic",
    r"(?:cmu_[a-z]+_)?(?P<speaker>[^/]+?)(?:_arctic)?/etc/txt\.done\.data",
    r'\(\s*(?P<audio>[^\s"]+)\s*"(?P<text>.*)"\s*\)',
    '( arctic_a0001 "Words." )',
    speaker_folder_depth=1,
    clean=lambda text: text.replace('\\"', '"'),
)
JSUT = Listing(
    "JSUT",
    r"(?:(?P<speaker>jvs\d+)/[^/]+/)?transcripts?_utf8\.txt",
    r"(?P<audio>[^:\s]+):(?P<text>.*)",
    "BASIC5000_0001:words",
    speaker_folder_depth=0,
)
M_AILABS = Listing(
    "M-AILABS",
    r"by_book/(?:(?:fe)?male/(?P<speaker>[^/]+)|mix)/[^/]+/metadata\.csv",
    r"(?P<audio>[^|]+)\|[^|]*\|(?P<text>[^|]*)",
    "id|as printed|as spoken",
    allows_missing_audio=True,
)
BAKER = Listing(
    "Baker",
    r"ProsodyLabeling/\d+-\d+\.txt",
    r"(?P<audio>\d{6})\s+(?P<text>.*)",
    "000001<tab>words",
    clean=lambda text: re.sub(r"#\d", "", text),
    skipped_line=r"[A-Za-z].*",  # pinyin
)
WAV2LETTER = Listing(
    "wav2letter",
    r"[^/]*\.lst",
    rf"(?P<id>\S+)\s+(?P<audio>\S+\.\w+)\s+\d[\d.]*{_TRAILING_TEXT}",
    "id path milliseconds words",
)
_ID_LISTS = tuple(
    Listing("a list of ids and transcripts", "", line, example)
    for line, example in (
        (r'\(\s*(?P<audio>[^\s"]+)\s*"(?P<text>.*)"\s*\)', '( id "words" )'),
        (r"(?P<audio>(?:[A-Za-z]:[\\/])?[^:=\s]+)\s*[:=](?![\\/])\s*(?P<text>.*)", "id: words"),
        (rf"(?P<audio>\S+){_TRAILING_TEXT}", "id words"),
        (r"(?P<text>.*)\((?P<audio>[^()\s]+)\)", "words (id)"),
    )
)
_ID_LIST_SUFFIXES = ("", ".txt", ".text", ".trans", ".trn", ".lst", ".list", ".data", ".tsv", ".csv")


def read_id_lists(tree: FileTree) -> ImportedCorpus | None:
    """Import transcript lists with any file name, which are recognised by ids that match recordings."""
    candidates = [
        path
        for path in tree.non_audio_files
        if path in tree.chosen_files
        or (path.suffix.lower() in _ID_LIST_SUFFIXES and (tree.file or not is_metadata_file(path)))
    ]
    for listing in _ID_LISTS:
        if paths := [path for path in candidates if _is_transcript_list(listing, path, tree)]:
            selection = ImportedCorpus("")  # only collects the warnings about lists that are skipped
            corpus = listing.read_files(tree.select_index_files(paths, selection), tree)
            return replace(corpus, notes=selection.notes + corpus.notes)
    return None


def _is_transcript_list(listing: Listing, path: Path, tree: FileTree) -> bool:
    """Whether most of the file's first lines have a recording's id and words, in the format `listing`."""
    try:
        lines = [re.fullmatch(listing.line, line) for _, line in islice(listing.lines(path), _PREVIEW_LINES)]
    except InputError:
        return False
    rows = [
        (line["audio"].replace("\\", "/").rpartition("/")[2], line["text"] or "") for line in lines if line
    ]
    with_audio = [name for name, _ in rows if audio_stem(name) in tree.audio_by_stem or is_audio(name)]
    texts = [text for _, text in rows if any(map(str.isalpha, text)) and not structure_in(text)]
    # A line with further columns belongs to a table, in which any column could be the transcript.
    single_column = [text for text in texts if "\t" not in text and "|" not in text]
    if 2 * len(with_audio) < len(lines) or 2 * len(single_column) <= len(lines):
        return False
    if are_labels(text.split()[0] if len(single_column) > 1 else text for text in single_column):
        tree.unreadable[path] = (
            f"{path}: after the ids come labels, not words alone: {single_column[0][:60]!r}. "
            "Make it a table with a header row, and call the transcripts' column `text`."
        )
    elif path not in tree.chosen_files and are_recurring_names(single_column):
        tree.unreadable[path] = (
            f"{path}: after the ids seem to come names or class labels, such as {single_column[0]!r}, and "
            f"not speech. If these words are what is said, add --text {shlex.quote(path.name)}."
        )
    elif path in tree.chosen_files:
        return True
    return path not in tree.unreadable
