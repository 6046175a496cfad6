"""Holding out the dev and test sets that a corpus lacks, speaker-disjoint where possible."""

import hashlib
from collections import defaultdict
from collections.abc import Callable

from e2e.data.manifest import Utterance

_HELD_OUT_FRACTION = 0.1
"""The target size of a dev or test set, as a fraction of the training audio."""
_MAX_HELD_OUT_SECONDS = 5 * 3600
_MAX_OVERSHOOT = 1.5
"""A group is not held out if it would bring the set to more than this multiple of its target size."""

Splits = dict[str, list[Utterance]]
_GroupKey = Callable[[Utterance], str]
# The units that are held out whole, from the best test of generalisation to the last resort.
_GROUPINGS: dict[str, _GroupKey] = {
    "speaker": lambda utterance: utterance.speaker or utterance.audio,
    "recording": lambda utterance: utterance.audio,
    "utterance": lambda utterance: utterance.id,
}


def complete_splits(given: Splits) -> tuple[Splits, list[str]]:
    """Fill an empty dev or test set from the training set. Return the splits, and remarks for the report."""
    splits = dict(given)
    missing = [name for name in ("test", "dev") if not splits[name]]
    if not missing:
        return splits, []
    train = splits["train"]
    target_seconds = min(_HELD_OUT_FRACTION * _total_seconds(train), _MAX_HELD_OUT_SECONDS)
    unit = _coarsest_unit(train)
    if unit is None:
        remark = f"There is only one training utterance, so it also serves as {' and '.join(missing)}."
        return splits | dict.fromkeys(missing, train), [remark]
    for name in missing:
        if len(set(map(_GROUPINGS[unit], splits["train"]))) > 1:
            splits["train"], splits[name] = _hold_out(splits["train"], _GROUPINGS[unit], target_seconds)
        else:  # two speakers or recordings in all: dev and test share the one that is held out
            splits["test"], splits["dev"] = _halves(splits["test"])
    return splits, [f"Held out {' and '.join(reversed(missing))} from the training set, by {unit}."]


def _coarsest_unit(utterances: list[Utterance]) -> str | None:
    """Return the first unit of `_GROUPINGS` that the utterances have at least two of, or None."""
    has_speakers = any(utterance.speaker for utterance in utterances)
    units = (unit for unit, key in _GROUPINGS.items() if len(set(map(key, utterances))) > 1)
    return next((unit for unit in units if has_speakers or unit != "speaker"), None)


def _halves(utterances: list[Utterance]) -> tuple[list[Utterance], list[Utterance]]:
    """Divide the utterances into two sets of about equal duration. A single utterance goes into both."""
    if unit := _coarsest_unit(utterances):
        return _hold_out(utterances, _GROUPINGS[unit], _total_seconds(utterances) / 2)
    return utterances, utterances


def _hold_out(
    utterances: list[Utterance], key: _GroupKey, target_seconds: float
) -> tuple[list[Utterance], list[Utterance]]:
    """Return the remaining and the held-out utterances.

    Whole groups with the same `key` are held out, about `target_seconds` in all: at least one, and never all.
    """
    groups = defaultdict(list)
    for utterance in utterances:
        groups[key(utterance)].append(utterance)
    # Hashing shuffles the groups in a way that depends on neither the rows' order nor the files' location.
    order = sorted(groups, key=lambda group: _digest(min(utterance.id for utterance in groups[group])))
    seconds = {group: _total_seconds(groups[group]) for group in order}
    held_out = set()
    total = 0.0
    for group in order[:-1]:
        if total < target_seconds and total + seconds[group] <= _MAX_OVERSHOOT * target_seconds:
            held_out.add(group)
            total += seconds[group]
    held_out = held_out or {min(order, key=seconds.__getitem__)}
    remaining = [utterance for utterance in utterances if key(utterance) not in held_out]
    return remaining, [utterance for utterance in utterances if key(utterance) in held_out]


def _digest(name: str) -> bytes:
    return hashlib.blake2b(name.encode(errors="replace"), digest_size=8).digest()


def _total_seconds(utterances: list[Utterance]) -> float:
    return sum(utterance.duration or 0.0 for utterance in utterances)
