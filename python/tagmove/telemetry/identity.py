"""Which fish a detection is of, where tags have several codes, share a number, or go into a second fish."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.errors import some, warn
from tagmove.tables.table import label_key
from tagmove.telemetry.network import lookup
from tagmove.telemetry.tags import Tags, split_code

Bearers = tuple[int, ...]  # the fish that carried one code, in order of release


def identify(detections: pd.DataFrame, time: np.ndarray, fish: Tags) -> tuple[np.ndarray, Tags]:
    """The fish behind each detection, or -1; and the tags, with each ended where it went into another fish."""
    names = detections["animal"].cat
    tags = detections["tag"].cat
    name = names.codes.to_numpy()
    tag = tags.codes.to_numpy()
    animal = lookup(detections["animal"], fish.animals)
    if not fish.codes and not len(tags.categories):
        return animal, fish

    # actel and Thelma give a tag's number in place of the animal, so such a name may be another tag's.
    numbers = names.categories.get_indexer([code.rpartition("-")[2] if "-" in code else "" for code in tags.categories])
    is_number = np.append(numbers, -1)[tag] == name if (numbers >= 0).any() else np.zeros(len(name), bool)
    if fish.codes:
        register = _Register(fish, list(tags.categories))
        of_name = register.groups(list(names.categories), exact=True)[name]
        of_tag = register.groups(list(tags.categories), exact=False)[tag]
        group = np.where(of_tag >= 0, of_tag, of_name)
        # Where an export names no animals, its tag codes stand in for them and must not match a name by chance.
        unnamed = (animal < 0) | (of_name >= 0) | (is_number & ((of_tag >= 0) | register.named_by_number()[animal]))
        animal = np.where(unnamed, register.bearer_at(np.where(unnamed, group, -1), time), animal)
        fish = register.ended_at_reuse()
    if is_number.any():
        _warn_about_code_spaces(detections["tag"][is_number & (animal >= 0)], animal[is_number & (animal >= 0)], fish)
    return animal, fish


class _Register:
    """The listed codes, and the *groups* of fish that bore those that were heard."""

    def __init__(self, fish: Tags, heard: list[str]) -> None:
        self._fish = fish
        self._groups: dict[Bearers, int] = {}
        self._listed: dict[str, list[tuple[str, int]]] = defaultdict(list)  # by number: the code space and the fish
        for code, bearer in fish.codes:
            space, number = split_code(code)
            self._listed[number].append((space, bearer))
        self._spaces_heard = pd.Series([split_code(label)[1] for label in heard], dtype=object).value_counts().to_dict()

    def groups(self, labels: list[str], *, exact: bool) -> np.ndarray:
        """The group of each label, or -1; and a last -1 for the missing label."""
        found = np.full(len(labels) + 1, -1, np.int32)
        for i, label in enumerate(labels):
            space, number = split_code(label)
            listed = self._listed.get(number, [])
            fits = {bearer for own, bearer in listed if own == space}
            if not fits and not exact:  # Thelma adds the frequency to the code space
                fits = {bearer for own, bearer in listed if own and space.startswith(f"{own}-")}
            if not fits and not exact and self._fish.by_signal and self._spaces_heard[number] == 1:
                fits = {bearer for own, bearer in listed if not own}
            if fits:
                bearers = tuple(sorted(fits, key=lambda bearer: (self._fish.release[bearer], bearer)))
                found[i] = self._groups.setdefault(bearers, len(self._groups))
        return found

    def named_by_number(self) -> np.ndarray:
        """Whether each fish's name is the number of one of its own codes."""
        keys = [label_key(name) for name in self._fish.animals]
        return np.array([any(own == i for _, own in self._listed.get(key, [])) for i, key in enumerate(keys)])

    def bearer_at(self, group: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Of each group, the fish last released by that time, or else the first."""
        animal = np.array([*(bearers[0] for bearers in self._groups), -1], np.int32)[group]
        for bearers, number in self._groups.items():
            if len(bearers) > 1 and (rows := group == number).any():
                order = np.array(bearers)
                releases = self._fish.release[order]
                together = np.isin(np.arange(len(self._fish.animals)), order[1:][releases[1:] == releases[:-1]])
                self._fish.table.refuse(
                    together,
                    "tag" if "tag" in self._fish.table else "animal",
                    "is on several fish at once, and the detections do not say which was heard. "
                    "Correct it, or give them an animal column.",
                )
                animal[rows] = order[np.maximum(np.searchsorted(releases, time[rows], side="right") - 1, 0)]
        return animal

    def ended_at_reuse(self) -> Tags:
        fish = self._fish
        expiry = self._fish.expiry.copy()
        for bearers in self._groups:
            for earlier, later in zip(bearers, bearers[1:], strict=False):  # noqa: RUF007
                if fish.release[earlier] < fish.release[later] < min(expiry[earlier], fish.harvest[earlier]):
                    expiry[earlier] = fish.release[later]
        if cut := [fish.animals[i] for i in np.flatnonzero(expiry < fish.expiry)]:
            warn(
                f"The tags of {some(cut)} went into other fish, and are followed until then. The time that a tag "
                "spent out of the water counts as a death: give these fish a harvest_date, or every fish a battery_end."
            )
        return replace(fish, expiry=expiry)


def _warn_about_code_spaces(tag: pd.Series, animal: np.ndarray, fish: Tags) -> None:
    """A fish that is listed by a bare number cannot have sent it in two code spaces."""
    width = len(tag.cat.categories)
    bearers, labels = np.divmod(pd.unique(animal.astype(np.int64) * width + tag.cat.codes.to_numpy()), width)
    spaced = {bearer for code, bearer in fish.codes if split_code(code)[0]}
    pairs = pd.DataFrame({"fish": bearers, "tag": tag.cat.categories[labels]})
    pairs["number"] = [split_code(label)[1] for label in pairs["tag"]]
    mixed = pairs[pairs.duplicated(["fish", "number"], keep=False) & ~pairs["fish"].isin(spaced)]
    if len(mixed):
        warn(
            f"The tags {some(list(mixed['tag']))} share a number in several code spaces, and count as one fish. "
            "To keep them apart, give the tags table a code_space column."
        )


def near_misses(detections: pd.DataFrame, animal: np.ndarray, fish: Tags) -> list[str]:
    """Listed tags that were never heard, each with an unknown one that has its number or, in its space, the next."""
    unknown = animal < 0
    if not unknown.any():
        return []
    silent = np.bincount(animal + 1, minlength=len(fish.animals) + 1)[1:] == 0
    strangers: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for column in ("tag", "animal"):
        counts = detections[column][unknown].value_counts()
        for label in counts.index[counts > 1]:  # a single detection is likely false
            space, number = split_code(label)
            strangers[number.lstrip("0")].append((space, label))
        unknown = unknown & detections["tag"].isna().to_numpy()
    found = []
    for code, bearer in fish.codes or [(str(name), i) for i, name in enumerate(fish.animals)]:
        space, number = split_code(code)
        if not silent[bearer] or not number.isdecimal():
            continue
        alike = [label for _, label in strangers.get(number.lstrip("0"), [])]
        for step in (-1, 1) if fish.codes else ():  # a sensor tag's codes are consecutive
            alike += [label for own, label in strangers.get(str(int(number) + step), []) if own == space or not space]
        if alike:
            found.append(f"{code} (heard: {alike[0]})")
    return found
