"""Shares the scoring of whole recordings among the hosts."""

import collections
import json
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import tqdm

from jaxslots.training import hosts


def on_each_share(
    function: Callable[[Iterable[Any]], Any], items: Sequence[Any], description: str
) -> list[Any]:
    """Each host calls `function` on its share of the items, and gets the results of all hosts.

    Every host must pass the same items. The results go through JSON, also with one host: arrays and tuples come back
    as lists.
    """
    hidden = None if hosts.is_leader() else True
    share = items[jax.process_index() :: jax.process_count()]
    with tqdm.tqdm(share, description, disable=hidden, leave=False) as bar:
        own = hosts.on_every_host(lambda: json.dumps(function(bar), default=lambda array: array.tolist()))
    return [json.loads(text) for text in hosts.gather(own)]


def map_over_hosts(function: Callable[[Any], Any], items: Sequence[Any], description: str) -> list[Any]:
    """As `on_each_share`, with a result for each item, in their order."""
    shares = on_each_share(lambda share: [function(item) for item in share], items, description)
    return [shares[place % len(shares)][place // len(shares)] for place in range(len(items))]


def grouped(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, list]:
    """The values under each key, such as a score's over the recordings that have it. An absent key has none."""
    groups = collections.defaultdict(list)
    for key, value in pairs:
        groups[key].append(value)
    return groups
