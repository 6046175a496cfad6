"""Comparing systems by the folders that `evaluate` wrote for them."""

from collections.abc import Iterable
from pathlib import Path

from e2e.evaluation.report.standings import Comparison
from e2e.evaluation.results import read_evaluation


def compare(
    folders: Iterable[str | Path], report: str | Path | None = None, chosen: str | None = None
) -> Comparison:
    """Test the systems' differences for significance, and return a comparison that prints as a table.

    Args:
        folders: One for each system, all from the same test set.
        report: An HTML file to write.
        chosen: The name of the system that did best on dev, on which the conclusion then centres.
    """
    standings = Comparison([read_evaluation(folder) for folder in folders], chosen)
    if report:
        from e2e.evaluation.report.page import write_report

        write_report(standings, Path(report))
    return standings
