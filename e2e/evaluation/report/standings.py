"""Several systems on one test set, and which of their differences are real."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from e2e.evaluation.report.tables import span, table
from e2e.evaluation.results import Evaluation
from e2e.evaluation.scoring.bootstrap import Difference, paired_difference
from lm.support.errors import InputError, some


class Standings:
    """Prints as a table. `differences[i, j]` is system i's error rate less system j's."""

    def __init__(self, systems: Sequence[Evaluation], chosen: str | None = None) -> None:
        """`chosen` names the system that did best on dev."""
        if not systems:
            raise InputError("There is nothing to compare. Name folders that e2e evaluate wrote.")
        for other in systems[1:]:
            _require_same_data(systems[0], other)
        self.systems = systems
        self.names = _names(systems)
        self.metric = systems[0].scores.metric
        self.best = min(range(len(systems)), key=lambda n: systems[n].scores.rate)
        self.chosen = self.names.index(chosen) if chosen in self.names else None
        orders = [np.argsort([pair.id for pair in system.scores.pairs]) for system in systems]
        errors = [system.scores.errors[order] for system, order in zip(systems, orders, strict=True)]
        lengths = systems[0].scores.lengths[orders[0]]
        self.differences: dict[tuple[int, int], Difference] = {}
        for one, another in combinations(range(len(systems)), 2):
            self.differences[one, another] = paired_difference(errors[one], errors[another], lengths)
            self.differences[another, one] = -self.differences[one, another]

    def beaten_by(self, system: int) -> list[int]:
        """The systems that `system` is really better than."""
        return sorted(
            j for (i, j), gap in self.differences.items() if i == system and gap.real and gap.value < 0
        )

    def verdict(self, system: int) -> str:
        if system == self.best:
            return "best"
        gap = self.differences[system, self.best]
        return f"{100 * gap.value:+.2f}, {'real' if gap.real else 'may be chance'} ({p_text(gap.p)})"

    @property
    def conclusion(self) -> str:
        """What is best, and how sure that is."""
        ours, metric = self.best if self.chosen is None else self.chosen, self.metric.name
        result, name = self.systems[ours].result, self.names[ours]
        rate = f"{result[metric]:.2%} {metric.upper()} (95% interval {span(result[f'{metric}_ci95'])})"
        gaps = {self.names[j]: gap for (i, j), gap in sorted(self.differences.items()) if i == ours}
        groups = {
            "really better than": [other for other, gap in gaps.items() if gap.real and gap.value < 0],
            "within chance of": [other for other, gap in gaps.items() if not gap.real],
            "really worse than": [other for other, gap in gaps.items() if gap.real and gap.value > 0],
        }
        ranks = [f"{rank} {_listed(others)}" for rank, others in groups.items() if others]
        if self.chosen is not None:
            lead = f"“{name}” did best on dev, and on the test set has {rate}"
        else:
            lead = f"“{name}” {'is best, with' if gaps else 'has'} {rate}"
        return f"{lead}: {'; '.join(ranks)}." if ranks else f"{lead}."

    def __str__(self) -> str:
        first, second = self.metric.name, self.metric.other.name
        rows = [["", "system", first.upper(), "95% interval", second.upper(), "RTF"]]
        for n, (name, system) in enumerate(zip(self.names, self.systems, strict=True)):
            result = system.result
            rates = f"{result[first]:.2%}", span(result[f"{first}_ci95"]), f"{result[second]:.2%}"
            rows.append([str(n + 1), name, *rates, f"{result['rtf']:.4f}"])
        if len(self.systems) == 1:
            return table(rows, left=(1,))
        rows[0] += ["against the best", "really beats"]
        for n, row in enumerate(rows[1:]):
            row += [self.verdict(n), ", ".join(str(other + 1) for other in self.beaten_by(n))]
        scores = self.systems[0].scores
        return (
            f"{table(rows, left=(1, 6, 7))}\n{len(scores.pairs):,} utterances, {scores.lengths.sum():,} "
            f"{self.metric.unit}s. A difference is real if a paired bootstrap gives p < 0.05."
        )


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


def _listed(names: Sequence[str]) -> str:
    *others, last = (f"“{name}”" for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def _names(systems: Sequence[Evaluation]) -> list[str]:
    """Systems that share a name go by their folders."""
    uses = Counter(system.result["name"] for system in systems)
    return [str(s.result["name"] if uses[s.result["name"]] == 1 else s.folder) for s in systems]


def _require_same_data(one: Evaluation, other: Evaluation) -> None:
    ours, theirs = ({pair.id: pair.reference for pair in system.scores.pairs} for system in (one, other))
    if unshared := sorted(ours.keys() ^ theirs.keys()):
        cause = f"only one of them has {some(unshared)}"
    elif changed := [name for name in ours if ours[name] != theirs[name]]:
        cause = f"their normalised references differ for {some(changed)}"
    elif one.result.get("conditions") != other.result.get("conditions"):
        cause = "their added noise or rooms differ"
    elif one.result["data_fingerprint"] != other.result["data_fingerprint"]:
        cause = "the ids and references agree, but the audio does not"
    else:
        return
    raise InputError(
        f"{one.folder} and {other.folder} were scored on different data: {cause}. "
        "Evaluate both on the same manifest."
    )
