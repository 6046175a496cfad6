"""Comparing the folders that `evaluate` wrote."""

from collections.abc import Iterable
from pathlib import Path

from e2e.evaluation.report.standings import Standings
from e2e.evaluation.results import read_evaluation


def compare(
    folders: Iterable[str | Path], report: str | Path | None = None, chosen: str | None = None
) -> Standings:
    """Print the result to get the table. `report` names an HTML file to write, and `chosen` the system
    that did best on dev."""
    standings = Standings([read_evaluation(folder) for folder in folders], chosen)
    if report:
        from e2e.evaluation.report.page import write_report

        write_report(standings, Path(report))
    return standings
