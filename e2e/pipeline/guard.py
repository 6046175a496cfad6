"""The guard of the files in a run's folder."""

from e2e.outputs.folder import OutputFolder
from e2e.outputs.guard import check_not_an_input, file_identities
from e2e.pipeline.layout import RunLayout
from e2e.pipeline.request import RunRequest
from e2e.recognizers.model_files import model_files


def guarded_folder(request: RunRequest) -> OutputFolder:
    """Return the guard for a run, or raise InputError if the folder has files of others under its names."""
    layout = RunLayout(request.out)
    start_files = list(model_files(request.start or request.teacher))
    check_not_an_input(layout.model, file_identities(start_files))
    # The guard comes before the first stage, whose record would make any folder look like a run.
    is_run = layout.stages.is_file() or (layout.root / "fit.json").is_file()
    guard = OutputFolder(
        layout.root,
        overwrite=request.overwrite,
        inputs=[request.lm_text, request.lexicon],
        from_earlier_release=lambda path: is_run,
        unguarded=[layout.stages.name, "fit.json"],
    )
    # Which stages of a run that has begun will be repeated shows only later, when each file is written.
    if not is_run:
        settings = [layout.root / name for name in ("config.yaml", "tuned.yaml", "best.json", "history.json")]
        models = [layout.model, layout.base_model, layout.word_lm, layout.piece_lm, layout.character_lm]
        recipe = [] if request.recipe or request.start else [layout.recipe]
        guard.check(path.name for path in [layout.report, *settings, *models, *recipe])
    return guard
