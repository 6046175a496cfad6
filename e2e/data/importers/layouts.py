"""The registry of corpus layouts, and the error message for a source that fits none of them."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from e2e.data.importers import conversations, listings, published
from e2e.data.importers.columns import chosen_column, column_roles
from e2e.data.importers.corpus import ImportedCorpus
from e2e.data.importers.fairseq import read_fairseq
from e2e.data.importers.gigaspeech import read_gigaspeech
from e2e.data.importers.kaldi import read_kaldi
from e2e.data.importers.label_studio import read_label_studio
from e2e.data.importers.lhotse import read_lhotse
from e2e.data.importers.manifests import read_json_sidecars, read_manifests
from e2e.data.importers.projects import read_project
from e2e.data.importers.sidecars import other_sidecars_advice, read_sidecars
from e2e.data.importers.tables import read_tables
from e2e.data.importers.timed_transcripts import read_multi_recording_transcripts
from e2e.data.importers.tree import FileTree, is_audio
from lm.support.errors import InputError, abbreviated_list


@dataclass(frozen=True)
class Layout:
    """A corpus layout, with its importer. `read` returns None if the files are not in this layout.

    `needs` is only for the error message when no layout fits. It maps the glob pattern of a file that hints
    at this layout to the pattern of a file that must come with it.
    """

    name: str
    read: Callable[[FileTree], ImportedCorpus | None]
    needs: Mapping[str, str] = field(default_factory=dict)


def _from_listing(listing: listings.Listing, needs: Mapping[str, str] | None = None) -> Layout:
    return Layout(listing.name, listing.read, needs or {})


# The first layout that fits is taken: toolkits' manifests, then published corpora, then loose files.
LAYOUTS = (
    Layout("a review project", read_project),
    Layout("GigaSpeech", read_gigaspeech),
    Layout("Lhotse", read_lhotse, {"*recordings*.json*": "*supervisions*.json*"}),
    Layout("Label Studio", read_label_studio),
    Layout("JSON manifests", read_manifests, {"audio_[0-9]*.tar": "tarred_audio_manifest.json"}),
    Layout(
        "Kaldi",
        read_kaldi,
        {"wav.scp": "text", "utt2spk": "wav.scp", "feats.scp": "wav.scp", "segments": "wav.scp"},
    ),
    Layout("Sphinx", published.read_sphinx, {"*.fileids": "*.transcription", "*.transcription": "*.fileids"}),
    Layout("fairseq", read_fairseq, {"*.wrd": "*.tsv", "*.ltr": "*.tsv", "dict.ltr.txt": "*.wrd"}),
    _from_listing(listings.LIBRISPEECH, {"[0-9]*-[0-9]*-[0-9][0-9][0-9][0-9].flac": "*.trans.txt"}),
    _from_listing(listings.LIBRITTS, {"*.book.tsv": "*.trans.tsv"}),
    _from_listing(listings.MLS, {"metainfo.txt": "transcripts.txt", "segments.txt": "transcripts.txt"}),
    _from_listing(listings.AISHELL, {"bac009*.wav": "aishell_transcript*.txt"}),
    _from_listing(listings.AISHELL_2),
    _from_listing(listings.AISHELL_3, {"ssb[0-9]*.wav": "content.txt"}),
    _from_listing(listings.FLEURS),
    _from_listing(listings.OPENSLR_ASR),
    _from_listing(listings.OPENSLR_TTS),
    _from_listing(listings.VOXFORGE, {"prompts-original": "prompts"}),
    _from_listing(listings.FESTVOX, {"arctic_[ab][0-9]*.wav": "txt.done.data"}),
    _from_listing(listings.JSUT, {"basic5000_*.wav": "transcript_utf8.txt"}),
    _from_listing(listings.M_AILABS),
    _from_listing(listings.BAKER),
    _from_listing(listings.WAV2LETTER),
    Layout(
        "Switchboard",
        conversations.read_switchboard,
        {"sw0[0-9]*.sph": "*-trans.text", "*-trans.text": "sw*.sph"},
    ),
    Layout(
        "AMI", conversations.read_ami, {"*headset*.wav": "*.words.xml", "*.headset-0.wav": "meetings.xml"}
    ),
    Layout("MuST-C", conversations.read_must_c),
    Layout("TED-LIUM", published.read_tedlium),
    Layout("TIMIT", published.read_timit, {"*.phn": "s[aix][0-9]*.txt"}),
    Layout("THCHS-30", published.read_thchs),
    Layout("VCTK", published.read_vctk, {"p[0-9][0-9][0-9]_[0-9][0-9][0-9]*": "p[0-9]*_[0-9]*.txt"}),
    Layout("VoxPopuli", published.read_voxpopuli, {"*_original.ogg": "asr_*.tsv.gz"}),
    Layout("Speech Commands", published.read_speech_commands),
    Layout("a table", read_tables, {"common_voice_*.mp3": "validated.tsv", "lj[0-9]*.wav": "metadata.csv"}),
    Layout("JSON beside the audio", read_json_sidecars),
    Layout("transcripts beside the audio", read_sidecars),
    Layout("a list of ids and transcripts", listings.read_id_lists),
    Layout("transcripts that name their recordings", read_multi_recording_transcripts),
    Layout("FSDD", published.read_fsdd),
)


def read_corpus(tree: FileTree) -> ImportedCorpus:
    """Import a corpus with the first layout that fits. If none does, raise InputError with advice."""
    unmatched = unmatched_choice(tree.tier, tree.text, tree.file or tree.root)
    for layout in LAYOUTS:
        if corpus := layout.read(tree):
            if corpus.entries and not tree.is_one_of_several and not obeys_choice(corpus, tree):
                raise InputError(unmatched)
            return corpus
    lines = [f"{tree.file or tree.root}: found {_inventory(tree)}.", *list(tree.unreadable.values())[:10]]
    if tree.chosen_part:
        lines.append(unmatched)
    raise InputError("\n".join([*lines, _advice(tree)]))


def obeys_choice(corpus: ImportedCorpus, tree: FileTree) -> bool:
    """Whether the text came from the files, the tier or the column that the user chose, if any."""
    if not tree.chosen_part:
        return True
    if tree.tier and tree.text and not tree.chosen_files:
        return False
    # A number only chooses among columns that have no known header.
    is_unheaded = corpus.columns and "text" not in column_roles(corpus.columns)
    is_numbered = is_unheaded and re.fullmatch(r"(column )?\d+", tree.chosen_part)
    return bool((tree.tier and corpus.tiers) or is_numbered or chosen_column(corpus.columns, tree))


def unmatched_choice(tier: str | None, text: str | None, source: object) -> str:
    """Return the error message for a ``--tier`` or ``--text`` that fits nothing in the source."""
    if tier and text:
        return f"--text {text} --tier {tier}: {source} has no such files with such a tier or column."
    if tier:
        return f"--tier {tier}: no transcript in {source} has such a tier or column."
    return f"--text {text}: matches no file, folder or column in {source}."


def _inventory(tree: FileTree) -> str:
    """Return a phrase that says which kinds of files were found."""
    count = len(tree.recordings)
    audio = f"{count:,} audio files but no transcripts that fit them" if count else "no audio files"
    others = [path for path in tree.files if not is_audio(path.name)]
    if not others:
        return audio
    if tree.file:
        return "no recordings with transcripts"
    kinds = Counter(path.suffix.lower() or path.name for path in others)
    example = {path.suffix.lower() or path.name: path.name for path in others}
    phrases = (example[kind] if n == 1 else f"{n:,} {kind} files" for kind, n in kinds.most_common())
    return f"{audio}, and {abbreviated_list(phrases, 8)}"


def _advice(tree: FileTree) -> str:
    """Return a sentence that names the file that the nearest layout lacks, or else general advice."""
    names = {Path(path.name.lower()) for path in tree.files_with_siblings}
    for layout in LAYOUTS:
        for hint, needed in layout.needs.items():
            found = min((name for name in names if name.match(hint)), default=None)
            if found and not any(name.match(needed) for name in names):
                return f"The nearest layout is {layout.name}: there is {found}, but `{needed}` is missing."
    if not tree.audio_by_stem:
        return "Name the folder that holds both the recordings and their transcripts."
    return other_sidecars_advice(tree) or (
        "Put a .txt, .lab, .srt or .vtt beside each recording, or list them in a table with the columns "
        "`path` and `text`. `e2e prepare --help` names more layouts."
    )
