"""Assigns songs, pieces or speakers to the training, validation and test splits."""

import hashlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from jaxslots.data import report
from jaxslots.errors import JaxslotsError

Item = TypeVar("Item")

SPLITS = ("train", "validation", "test")


def name_hash(name: str) -> int:
    """64 bits that are the same on every machine, and for a name in any case."""
    return int.from_bytes(hashlib.sha256(name.casefold().encode(errors="replace")).digest()[:8])


def members(split: str, items: Iterable[Item], splits: Iterable[str]) -> list[Item]:
    """The items of one split, given the split of each."""
    return [item for item, its in zip(items, splits, strict=True) if its == split]


def split_files(folders: Sequence[Path], names: Sequence[str], held_out: Sequence[float]) -> list[str]:
    """The split of each file: that of a part of its relative folder, or else by `split_by_name` of `names`."""
    given = [next((part for part in folder.parts if part in SPLITS), "") for folder in folders]
    assigned = iter(split_by_name(members("", names, given), held_out))
    return [split or next(assigned) for split in given]


def toy_seeds(split: str, counts: Sequence[int] = (16, 4, 4), spacing: int = 100) -> range:
    """The seeds of a split's made-up songs, given how many each split has."""
    return range(first := spacing * SPLITS.index(split), first + counts[SPLITS.index(split)])


def split_by_folder(names: Sequence[str], held_out: Sequence[float], unit: str = "") -> list[str]:
    """As `split_files`, of names that are relative paths. The last part of one may name a split too.

    With a `unit`, such as "song", it warns if a held-out split has a share and gets nothing.
    """
    splits = split_files([*map(Path, names)], names, held_out)
    empty = [
        split for split, share in zip(SPLITS[1:], held_out, strict=True) if share and split not in splits
    ]
    if unit and empty:
        report.warn(
            f"of {len(splits)} {unit}(s), none is held out for {' or '.join(empty)}, so nothing can be scored "
            f"there; add {unit}s, or put some in a folder named {empty[-1]}"
        )
    return splits


def split_by_name(names: Sequence[str], held_out: Sequence[float], least: int = 1) -> list[str]:
    """The split of each song. `held_out` are the shares of validation and test.

    A song's name alone decides, so it stays in its split whatever joins it. The exception is a collection so
    small that a split would get under `least` names: that one is divided by count, in the order of the hashes.
    """
    if len(held_out) != 2 or min(held_out) < 0 or sum(held_out) > 1:
        raise JaxslotsError(f"data.held_out takes the shares of validation and test, not {held_out}")
    shares = dict(zip(SPLITS, (1 - sum(held_out), *held_out), strict=True))
    places = {name: name_hash(name) / 2**64 for name in names}
    splits = {
        name: "test" if at < shares["test"] else "validation" if at < sum(held_out) else "train"
        for name, at in places.items()
    }
    wanted = [split for split in ("train", "test", "validation") if shares[split] > 0]
    if names and min(map(list(splits.values()).count, wanted)) < least:
        assigned: list[str] = []
        for split in wanted[1:]:
            spare = len(places) - len(assigned) - least
            count = min(max(least, round(shares[split] * len(places))), spare)
            if count >= least:
                assigned += [split] * count
        assigned += wanted[:1] * (len(places) - len(assigned))
        splits = dict(zip(sorted(places, key=places.__getitem__), assigned, strict=True))
    return [splits[name] for name in names]
