"""Several systems on one test set, and which of their differences are statistically significant."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from e2e.evaluation.report.tables import format_interval, table
from e2e.evaluation.results import Evaluation
from e2e.evaluation.scoring.bootstrap import SIGNIFICANCE_LEVEL, Difference, paired_difference
from lm.support.errors import InputError, abbreviated_list


class Comparison:
    """A comparison of systems by paired bootstrap tests. It prints as a table.

    Attributes:
        best: The index of the system with the lowest error rate on this test set.
        chosen: The index of the system that did best on dev, if the argument `chosen` names one.
        differences: At [i, j], system i's error rate minus system j's.
    """

    def __init__(self, systems: Sequence[Evaluation], chosen: str | None = None) -> None:
        if not systems:
            raise InputError("There is nothing to compare. Name folders that e2e evaluate wrote.")
        for other in systems[1:]:
            _require_same_data(systems[0], other)
        self.systems = systems
        self.names = _names(systems)
        self.metric = systems[0].scores.metric
        self.best = min(range(len(systems)), key=lambda n: systems[n].scores.rate)
        self.chosen = self.names.index(chosen) if chosen in self.names else None
        id_orders = [np.argsort([pair.id for pair in system.scores.pairs]) for system in systems]
        errors = [system.scores.errors[order] for system, order in zip(systems, id_orders, strict=True)]
        lengths = systems[0].scores.lengths[id_orders[0]]
        self.differences: dict[tuple[int, int], Difference] = {}
        for i, j in combinations(range(len(systems)), 2):
            self.differences[i, j] = paired_difference(errors[i], errors[j], lengths)
            self.differences[j, i] = -self.differences[i, j]

    def significantly_worse(self, system: int) -> list[int]:
        """Return the systems that have significantly more errors than `system`."""
        return [
            other
            for other, difference in self._differences_of(system).items()
            if difference.is_significant and difference.value < 0
        ]

    def against_best(self, system: int) -> str:
        """Describe a system's distance from the best, in points, and whether it is significant."""
        if system == self.best:
            return "best"
        difference = self.differences[system, self.best]
        significance = "significant" if difference.is_significant else "not significant"
        return f"{100 * difference.value:+.2f}, {significance} ({format_p_value(difference.p)})"

    @property
    def conclusion(self) -> str:
        """A sentence on how the chosen system, or else the best one, compares with the others."""
        subject = self.best if self.chosen is None else self.chosen
        better_than = []
        same_as = []
        worse_than = []
        for other, difference in self._differences_of(subject).items():
            if not difference.is_significant:
                same_as.append(self.names[other])
            elif difference.value < 0:
                better_than.append(self.names[other])
            else:
                worse_than.append(self.names[other])
        clauses = [
            f"{relation} {_quoted_list(names)}"
            for relation, names in (
                ("significantly better than", better_than),
                ("not significantly different from", same_as),
                ("significantly worse than", worse_than),
            )
            if names
        ]
        metric = self.metric.name
        result = self.systems[subject].result
        interval = format_interval(result[f"{metric}_ci95"])
        rate = f"{result[metric]:.2%} {metric.upper()} (95% confidence interval {interval})"
        if self.chosen is not None:
            predicate = f"did best on dev, and on the test set has {rate}"
        else:
            predicate = f"is best, with {rate}" if clauses else f"has {rate}"
        sentence = f"“{self.names[subject]}” {predicate}."
        return f"{sentence} It is {'; '.join(clauses)}." if clauses else sentence

    def __str__(self) -> str:
        headline = self.metric.name
        secondary = self.metric.other.name
        header = ["", "system", headline.upper(), "95% interval", secondary.upper(), "RTF"]
        rows = [
            [
                str(n + 1),
                self.names[n],
                f"{system.result[headline]:.2%}",
                format_interval(system.result[f"{headline}_ci95"]),
                f"{system.result[secondary]:.2%}",
                f"{system.result['rtf']:.4f}",
            ]
            for n, system in enumerate(self.systems)
        ]
        if len(self.systems) == 1:
            return table([header, *rows], left=(1,))
        header += ["against the best", "significantly beats"]
        for n, row in enumerate(rows):
            row += [self.against_best(n), ", ".join(str(other + 1) for other in self.significantly_worse(n))]
        scores = self.systems[0].scores
        footnote = (
            f"{len(scores.pairs):,} utterances, {scores.lengths.sum():,} {self.metric.unit}s. "
            f"A difference is significant if a paired bootstrap test gives p < {SIGNIFICANCE_LEVEL}."
        )
        return f"{table([header, *rows], left=(1, 6, 7))}\n{footnote}"

    def _differences_of(self, system: int) -> dict[int, Difference]:
        others = (other for other in range(len(self.systems)) if other != system)
        return {other: self.differences[system, other] for other in others}


def format_p_value(p: float) -> str:
    if p < 0.001:
        return "p < 0.001"
    return f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


def _quoted_list(names: Sequence[str]) -> str:
    *others, last = (f"“{name}”" for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def _names(systems: Sequence[Evaluation]) -> list[str]:
    """Return each system's name, or its folder where several share a name."""
    uses = Counter(system.result["name"] for system in systems)
    return [str(each.result["name"] if uses[each.result["name"]] == 1 else each.folder) for each in systems]


def _require_same_data(one: Evaluation, other: Evaluation) -> None:
    """Raise InputError unless both were scored on the same ids, references, audio and added noise."""
    references, other_references = (
        {pair.id: pair.reference for pair in system.scores.pairs} for system in (one, other)
    )
    if unshared := sorted(references.keys() ^ other_references.keys()):
        cause = f"only one of them has {abbreviated_list(unshared)}"
    elif changed := [name for name in references if references[name] != other_references[name]]:
        cause = f"their normalised references differ for {abbreviated_list(changed)}"
    elif one.result.get("conditions") != other.result.get("conditions"):
        cause = "their added noise or reverberation differs"
    elif one.result["data_fingerprint"] != other.result["data_fingerprint"]:
        cause = "the ids and references agree, but the audio does not"
    else:
        return
    raise InputError(
        f"{one.folder} and {other.folder} were scored on different data: {cause}. "
        "Evaluate both on the same manifest."
    )
