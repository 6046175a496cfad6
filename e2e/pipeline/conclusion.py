"""The end of a run: marking its best system, and writing its report and its verdict."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from e2e.evaluation.report.page import write_report
from e2e.evaluation.report.standings import Comparison
from e2e.evaluation.report.verdict import Verdict
from e2e.evaluation.results import Evaluation, read_evaluation
from e2e.pipeline.context import RunContext
from e2e.pipeline.result import RunResult, SystemResult
from e2e.pipeline.stages import mark_as_best
from e2e.pipeline.systems import System, SystemId


def conclude(
    context: RunContext,
    best: System,
    tested: Sequence[System],
    remark: str = "",
    training_seconds: float | None = None,
) -> RunResult:
    """Make `best` the system that the run's folder opens as, and report on all that were `tested`.

    A run that adapts gives the `training_seconds` of all its stages, and gets a verdict on its gain.
    """
    layout = context.layout
    mark_as_best(layout.root, best)
    evaluations = [_evaluation(context, system, training_seconds) for system in tested]
    standings = Comparison(evaluations, best.title)
    ids = [system.id for system in tested]
    verdict = None
    if training_seconds is not None and SystemId.UNTOUCHED in ids:
        adapted = best.id if best.model != layout.base_model else SystemId.ADAPTED
        verdict = Verdict.of(standings, ids.index(SystemId.UNTOUCHED), ids.index(adapted), training_seconds)
        verdict.save(layout.verdict)
    conclusion = str(verdict or standings.conclusion)
    corpus = ", ".join(source.resolve().name for source in context.request.sources)
    write_report(standings, layout.report, corpus, conclusion)
    results = [
        SystemResult(
            name=system.title,
            model=system.model,
            config=system.config,
            wer=evaluation.result["wer"],
            cer=evaluation.result["cer"],
            rtf=evaluation.result["rtf"],
            folder=layout.evaluation(system.id),
        )
        for system, evaluation in zip(tested, evaluations, strict=True)
    ]
    return RunResult(
        folder=layout.root,
        best=results[ids.index(best.id)],
        systems=tuple(results),
        report=layout.report,
        table=str(standings),
        conclusion=conclusion,
        remark=remark,
        verdict=verdict,
    )


def _evaluation(context: RunContext, system: System, training_seconds: float | None) -> Evaluation:
    """Read a system's results. Earlier releases stored other names, and the last stage's time alone."""
    evaluation = read_evaluation(context.layout.evaluation(system.id))
    result: dict[str, Any] = evaluation.result | {"name": system.title}
    if result["training"] and training_seconds is not None:
        result["training"] = result["training"] | {"seconds": training_seconds}
    return replace(evaluation, result=result)
