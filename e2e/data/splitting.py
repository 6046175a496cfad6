"""Holding out the dev and test sets that a corpus lacks, speaker-disjoint where possible."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Mapping

from e2e.data.earlier_splits import EarlierSplits
from e2e.data.manifest import Utterance
from e2e.data.sources import Splits, join_sources
from lm.support.errors import InputError, abbreviated_list

__all__ = ["Splits", "complete_splits", "split_sources"]

_HELD_OUT_FRACTION = 0.1
"""The target size of a dev or test set, as a fraction of the training audio."""
_MAX_HELD_OUT_SECONDS = 5 * 3600
_MAX_OVERSHOOT = 1.5
"""A group is not held out if it would bring the set to more than this multiple of its target size."""
_MIN_GROUPS_TO_HASH = 20
_HASHED_SIZE_RANGE = (0.5, 2.0)
"""A set that the hash alone chooses must have between these multiples of its target size."""
_MIN_UTTERANCES_TO_SPLIT = 10
_MIN_RECORDINGS_TO_SPLIT = 3
"""Of several sources, one with fewer utterances or recordings is not split by itself."""

_GroupKey = Callable[[Utterance], str]
# The units that are held out whole, from the best test of generalisation to the last resort.
_GROUPINGS: dict[str, _GroupKey] = {
    "speaker": lambda utterance: utterance.speaker or utterance.audio,
    "recording": lambda utterance: utterance.audio,
    "utterance": lambda utterance: utterance.id,
}


def split_sources(sources: Mapping[str, Splits], earlier: EarlierSplits) -> tuple[Splits, list[str]]:
    """Return the joined and completed splits of the named sources, and remarks for the report.

    Each source is split by itself, so that dev and test cover them all, and adding one moves no clip. Small
    sources are split together. So are all, if one is only a dev or test set, as ``test.csv`` is.
    """
    sources, remarks = _without_trained_clips_held_out(sources, earlier)
    is_one_corpus = len(sources) == 1 or not all(splits["train"] for splits in sources.values())
    pooled = {name: splits for name, splits in sources.items() if is_one_corpus or _is_small(splits)}
    parts = {name: splits for name, splits in sources.items() if name not in pooled}
    pool, renamed = join_sources(pooled)
    if pooled:
        parts[next(iter(pooled))] = pool
    former_split = earlier.former_splits(each for part in parts.values() for each in _flatten(part))
    kept = 0
    seen = 0
    for name, given in parts.items():
        if len(parts) > 1 and len(_flatten(given)) < _MIN_UTTERANCES_TO_SPLIT:
            parts[name] = _restore(given, former_split)
        else:
            parts[name], part_remarks = _complete(given, former_split)
            remarks += part_remarks
        for split, utterances in parts[name].items():
            kept += sum(former_split.get(each) == split for each in utterances)
        seen += sum(former_split.get(each) == "train" for each in parts[name]["dev"] + parts[name]["test"])
    if seen:
        parts = _with_untrained_test_sets(parts, earlier)
    splits, renamed_later = join_sources({name: parts[name] for name in sources if name in parts})
    if renamed := renamed + renamed_later:
        remarks.append(
            "Speakers of the same name in several sources are taken for different people, and renamed: "
            f"{abbreviated_list(renamed)}."
        )
    if kept:
        remarks.append(f"Utterances that keep the split that they had before: {kept:,}.")
    if seen and not earlier.trained:
        remarks.append(
            f"Utterances in dev or test that were in train before: {seen:,}. "
            "A model that was trained on them will look better than it is."
        )
    return splits, list(dict.fromkeys(remarks))


def complete_splits(given: Splits, earlier: Splits | None = None) -> tuple[Splits, list[str]]:
    """Fill an empty dev or test set from the training set. Return the splits, and remarks for the report.

    An utterance that is also in the `earlier` splits stays where it was.
    """
    return _complete(given, EarlierSplits(earlier or {}).former_splits(_flatten(given)))


def _flatten(splits: Splits) -> list[Utterance]:
    return [utterance for utterances in splits.values() for utterance in utterances]


def _is_small(splits: Splits) -> bool:
    utterances = _flatten(splits)
    recordings = {utterance.audio for utterance in utterances}
    return len(utterances) < _MIN_UTTERANCES_TO_SPLIT or len(recordings) < _MIN_RECORDINGS_TO_SPLIT


def _restore(given: Splits, former_split: dict[Utterance, str]) -> Splits:
    """Return the splits with each training utterance back in the set that it was held out for, if any."""
    splits = given | {"train": [], "dev": list(given["dev"]), "test": list(given["test"])}
    for utterance in given["train"]:
        splits[former_split.get(utterance, "train")].append(utterance)
    return splits


def _without_trained_clips_held_out(
    sources: Mapping[str, Splits], earlier: EarlierSplits
) -> tuple[dict[str, Splits], list[str]]:
    """Move what an earlier run trained on from the sources' own dev and test sets to train, with a remark."""
    trained = earlier.trained_among(
        each for splits in sources.values() for each in splits["dev"] + splits["test"]
    )
    if not trained:
        return dict(sources), []
    remark = f"Moved from dev and test to train, because an earlier run trained on them: {len(trained):,}."
    return {name: _move_to_train(splits, trained) for name, splits in sources.items()}, [remark]


def _with_untrained_test_sets(parts: dict[str, Splits], earlier: EarlierSplits) -> dict[str, Splits]:
    """Undo holding out clips that an earlier run trained on. Raises InputError if too few others remain."""
    parts, _ = _without_trained_clips_held_out(parts, earlier)
    dev, test = (any(part[name] for part in parts.values()) for name in ("dev", "test"))
    if not (dev and test):
        raise InputError(
            "The earlier run trained on all or nearly all of these clips, so none are left for dev and test. "
            "Add new recordings or that run's dev.jsonl and test.jsonl, or start from another model."
        )
    return parts


def _move_to_train(splits: Splits, moved: set[Utterance]) -> Splits:
    held_out = {name: [each for each in splits[name] if each not in moved] for name in ("dev", "test")}
    added = [each for each in splits["dev"] + splits["test"] if each in moved]
    return {"train": list(dict.fromkeys(splits["train"] + added))} | held_out


def _complete(given: Splits, former_split: dict[Utterance, str]) -> tuple[Splits, list[str]]:
    if not (missing := [name for name in ("test", "dev") if not given[name]]):
        return dict(given), []
    train = given["train"]
    target_seconds = min(_HELD_OUT_FRACTION * _total_seconds(train), _MAX_HELD_OUT_SECONDS)
    if not (unit := _coarsest_unit(train)):
        remark = f"There is only one training utterance, so it also serves as {' and '.join(missing)}."
        return given | dict.fromkeys(missing, train), [remark]
    # Where no new speaker is left to hold out, new recordings or utterances of known speakers must do.
    for finer_unit in list(_GROUPINGS)[list(_GROUPINGS).index(unit) :]:
        if splits := _extend(train, missing, _GROUPINGS[finer_unit], target_seconds, former_split):
            unit = finer_unit
            break
    else:
        splits = _split_by_hash(train, missing, unit, target_seconds) or _split_by_size(
            train, missing, _GROUPINGS[unit], target_seconds
        )
    return given | splits, [f"Held out {' and '.join(reversed(missing))} from the training set, by {unit}."]


def _split_by_hash(
    train: list[Utterance], missing: list[str], unit: str, target_seconds: float
) -> Splits | None:
    """Return splits in which a group's name alone decides its set, or None if their sizes would be far off.

    Such a split needs no earlier manifests to stay the same when the corpus grows.
    """
    groups = _groups(train, _GROUPINGS[unit])
    if len(groups) < _MIN_GROUPS_TO_HASH or not target_seconds:
        return None
    share = target_seconds / _total_seconds(train)
    positions = {}
    for group, members in groups.items():
        name = members[0].speaker if unit == "speaker" else None
        digest = _digest(name or min(each.id for each in members))
        positions[group] = int.from_bytes(digest) / 256 ** len(digest)
    group_split = {
        group: name
        for index, name in enumerate(missing)
        for group, position in positions.items()
        if 0 <= position - index * _HELD_OUT_FRACTION < share
    }
    splits: Splits = {name: [] for name in ("train", *missing)}
    for utterance in train:
        splits[group_split.get(_GROUPINGS[unit](utterance), "train")].append(utterance)
    least, most = _HASHED_SIZE_RANGE
    sizes = (_total_seconds(splits[name]) / target_seconds for name in missing)
    return splits if all(least <= size <= most for size in sizes) else None


def _split_by_size(
    train: list[Utterance], missing: list[str], key: _GroupKey, target_seconds: float
) -> Splits:
    """Return the training set, and the `missing` sets filled from it up to their target size."""
    splits = {"train": train}
    for name in missing:
        if len(set(map(key, splits["train"]))) > 1:
            splits["train"], splits[name] = _hold_out(splits["train"], key, target_seconds)
        else:  # two speakers or recordings in all: dev and test share the one that is held out
            splits["test"], splits["dev"] = _halves(splits["test"])
    return splits


def _extend(
    utterances: list[Utterance],
    missing: list[str],
    key: _GroupKey,
    target_seconds: float,
    former_split: dict[Utterance, str],
) -> Splits | None:
    """Return the former splits with the new utterances added, or None if they must be split anew.

    A new utterance joins its group. New groups fill up the `missing` sets, and the rest go to train.
    """
    names = [*missing, "train"]
    assigned = {
        each: former_split[each] if former_split[each] in names else "train"
        for each in utterances
        if each in former_split
    }
    if not assigned:
        return None
    # Train comes last, so it takes the new utterances of a group that was divided.
    group_split = {key(each): name for name in names for each in assigned if assigned[each] == name}
    new = [each for each in utterances if key(each) not in group_split]
    assigned |= {each: group_split.get(key(each), "train") for each in utterances if each not in assigned}
    for name in missing:
        held_out = [each for each in utterances if assigned[each] == name]
        seconds = _group_seconds(new, key)
        groups = _fitting_groups(seconds, target_seconds, _total_seconds(held_out))
        if not groups and not held_out:
            if not new:
                return None
            groups = {min(seconds, key=seconds.__getitem__)}
        assigned |= {each: name for each in new if key(each) in groups}
        new = [each for each in new if key(each) not in groups]
    splits = {name: [each for each in utterances if assigned[each] == name] for name in names}
    return splits if splits["train"] else None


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
    seconds = _group_seconds(utterances, key)
    all_but_last = dict(list(seconds.items())[:-1])
    held_out = _fitting_groups(all_but_last, target_seconds) or {min(seconds, key=seconds.__getitem__)}
    remaining = [utterance for utterance in utterances if key(utterance) not in held_out]
    return remaining, [utterance for utterance in utterances if key(utterance) in held_out]


def _groups(utterances: list[Utterance], key: _GroupKey) -> dict[str, list[Utterance]]:
    groups = defaultdict(list)
    for utterance in utterances:
        groups[key(utterance)].append(utterance)
    return groups


def _group_seconds(utterances: list[Utterance], key: _GroupKey) -> dict[str, float]:
    """Return the duration of each group, in the order in which groups are held out."""
    groups = _groups(utterances, key)
    # Hashing shuffles the groups in a way that depends on neither the rows' order nor the files' location.
    order = sorted(groups, key=lambda group: _digest(min(utterance.id for utterance in groups[group])))
    return {group: _total_seconds(groups[group]) for group in order}


def _fitting_groups(seconds: dict[str, float], target_seconds: float, total: float = 0.0) -> set[str]:
    """Return the first groups that bring a set of `total` seconds up to about its target."""
    groups = set()
    for group, group_seconds in seconds.items():
        if total < target_seconds and total + group_seconds <= _MAX_OVERSHOOT * target_seconds:
            groups.add(group)
            total += group_seconds
    return groups


def _digest(name: str) -> bytes:
    return hashlib.blake2b(name.encode(errors="replace"), digest_size=8).digest()


def _total_seconds(utterances: list[Utterance]) -> float:
    return sum(utterance.duration or 0.0 for utterance in utterances)
