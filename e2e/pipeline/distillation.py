"""Sequence-level knowledge distillation (Kim and Rush, 2016): ``e2e run --teacher``.

The teacher transcribes the unlabelled audio once. A new network then trains from scratch on the corpus's
transcripts together with the teacher's.
"""

import logging
import math
from functools import cache

from e2e.data.manifest import write_manifest
from e2e.data.workspace import content_digest
from e2e.evaluation.dataset import MAX_CLIP_SECONDS, digest
from e2e.evaluation.progress import format_duration
from e2e.evaluation.scoring.rates import CER
from e2e.pipeline import stage_ids
from e2e.pipeline.base_model import source_files
from e2e.pipeline.context import RunContext
from e2e.pipeline.dev_scores import recognize_in_order
from e2e.pipeline.layout import Subset
from e2e.pipeline.profile import total_seconds
from e2e.pipeline.pseudo_labels import confident_labels, unlabeled_seconds, write_pseudo_labels
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.base import Recognizer
from e2e.recognizers.loading import load_recognizer
from e2e.training.finetuning import set_language
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_TRIAL_CLIPS = 16
_TRIAL_SECONDS = 15.0  # of work, after which the trial stops
_MAX_CHARACTER_ERROR_RATE = 0.5
_MAX_FOREIGN_LETTER_SHARE = 0.5
_LABELLING_SHARE = 0.4  # of the time limit
_MIN_LABELLED_RATIO = 0.25  # to the transcribed audio. Less is not worth the teacher's time.
_MIN_GREEDY_BATCH_SIZE = 32  # clips, so that each step of the decoder has enough hypotheses
_KEPT_SHARE = 0.9  # of the labelled audio, by confidence


def add_teacher_labels(context: RunContext, name: str) -> bool:
    """Check the teacher, and add its labels to the context's training set. Returns whether there are any."""
    layout = context.layout
    distilled = layout.with_teacher_labels()
    language = context.request.language
    files = source_files(name)
    identity = [content_digest(files) if files else name, language]
    teacher = cache(lambda: _open_teacher(context, name))
    corpus = [layout.manifest(split) for split in ("train", "dev", "test")]
    inputs = [*identity, *corpus, bool(context.clock.limit_seconds)]  # a limit changes the teacher's beam
    rtf = context.run_stage(
        stage_ids.CHECK_TEACHER, inputs, [], lambda: _checked_rtf(context, teacher(), name)
    )
    if not context.unlabeled:
        log.warning(
            "All the audio has transcripts, so the teacher has nothing to add. Name recordings without "
            "transcripts with --unlabeled FOLDER."
        )
        return False

    def label() -> int:
        if layout.model.exists() and not context.request.overwrite:
            raise InputError(
                f"{layout.model}: was not trained with this teacher and this unlabelled audio. "
                "Name another folder, or add --overwrite."
            )
        journal = distilled.data / f"labels-{digest(identity)}.jsonl"
        write_pseudo_labels(context, teacher(), context.unlabeled, journal, _labelling_seconds(context, rtf))
        labels = confident_labels(context, journal, _KEPT_SHARE)
        log.info(
            f"The teacher is confident of {len(labels):,} segments, with "
            f"{format_duration(total_seconds(labels))} of speech."
        )
        for split in ("dev", "test"):
            write_manifest(distilled.manifest(split), context.utterances(split))
        write_manifest(distilled.manifest("train"), [*context.profile.utterances, *labels])
        return len(labels)

    audio = digest([each.stage_input for each in context.unlabeled])
    outputs = [distilled.manifest(split) for split in ("train", "dev", "test")]
    if not context.run_stage(stage_ids.TEACHER_LABELS, [*identity, *corpus, audio], outputs, label):
        log.warning("The teacher gave no confident transcripts, so the run goes on without them.")
        return False
    context.use_layout(distilled)
    return True


def _open_teacher(context: RunContext, name: str) -> Recognizer:
    """Load the teacher, fixed to the corpus's language. A network runs on the run's device.

    Under a time limit, an attention decoder searches greedily, so that it labels more of the audio.
    """
    teacher = load_recognizer(name, language=context.request.language)
    if isinstance(teacher, TorchRecognizer):
        set_language(teacher, context.request.language, context.profile.utterances)
        settings = teacher.settings.with_runtime(context.runtime)
        batch_size = teacher.default_batch_size(settings.runtime)
        if context.clock.limit_seconds and teacher.resolve(settings).search == "attention":
            settings = settings.updated(beam=1)
            batch_size = max(batch_size, _MIN_GREEDY_BATCH_SIZE)
        return teacher.with_settings(settings.updated(batch_size=batch_size))
    return teacher


def _checked_rtf(context: RunContext, teacher: Recognizer, name: str) -> float:
    """Try the teacher on a few dev clips, and return its real-time factor, or raise InputError."""
    max_seconds = min(MAX_CLIP_SECONDS, teacher.longest_seconds)
    dev = context.shuffled_utterances("dev")
    clips = [each for each in dev if (each.duration or 0) <= max_seconds][:_TRIAL_CLIPS]
    if not clips:
        raise InputError(
            f"--teacher {name}: checking it needs dev clips of up to {max_seconds:g} s, and there are none. "
            "Cut the recordings with `e2e align` first."
        )
    trial = context.layout.subset(Subset.TRIAL)
    write_manifest(trial, clips)
    texts, clip_seconds = recognize_in_order(teacher, trial, _TRIAL_SECONDS)
    clips = clips[: len(texts)]
    references = [context.normalizer(each.text).lower() for each in clips]
    texts = [context.normalizer(text).lower() for text in texts]
    errors = CER.errors(references, texts)
    rate = errors.sum() / max(CER.lengths(references).sum(), 1)
    if rate > _MAX_CHARACTER_ERROR_RATE:
        alphabet = {letter.lower() for letter in context.profile.alphabet}
        letters = "".join(texts).replace(" ", "")
        if sum(letter not in alphabet for letter in letters) > _MAX_FOREIGN_LETTER_SHARE * len(letters):
            cause = "writes another alphabet than the transcripts"
        else:
            cause = "seems to be for another language"
        worst = errors.argmax()
        raise InputError(
            f"--teacher {name}: {cause}. It gets {rate:.0%} of the characters of {len(clips)} dev clips "
            f"wrong, and writes “{texts[worst][:60]}” for “{references[worst][:60]}”. Name the language with "
            "--language, or adapt the teacher first with --from."
        )
    log.info(f"The teacher's character error rate is {rate:.1%} on {len(clips)} dev clips.")
    return clip_seconds * len(clips) / total_seconds(clips)


def _labelling_seconds(context: RunContext, rtf: float) -> float:
    """Return the time for labelling, or raise InputError if the limit leaves too little to be of use."""
    limit = context.clock.limit_seconds
    if limit is None:
        return math.inf
    seconds = _LABELLING_SHARE * limit
    audio_seconds = unlabeled_seconds(context)
    for_all = f"--time {math.ceil(rtf * audio_seconds / _LABELLING_SHARE / 60)}m"
    if seconds < rtf * audio_seconds:
        report = (
            f"the teacher can transcribe about {format_duration(seconds / rtf)} of the "
            f"{format_duration(audio_seconds)} of unlabelled audio"
        )
        if seconds < rtf * _MIN_LABELLED_RATIO * context.profile.seconds:
            raise InputError(f"--time is too short: {report}. Give {for_all} for all, or a smaller teacher.")
        log.warning(f"At its speed on the dev clips, {report} in time. All of it needs {for_all}.")
    return seconds
