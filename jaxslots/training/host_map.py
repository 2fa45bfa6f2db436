"""Shares the scoring of whole recordings among the hosts."""

import json
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
import tqdm
from jax.experimental import multihost_utils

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
        own = hosts.on_every_host(lambda: json.dumps(function(bar), default=_as_lists))
    return [json.loads(text) for text in _gather(own.encode())]


def map_over_hosts(function: Callable[[Any], Any], items: Sequence[Any], description: str) -> list[Any]:
    """As `on_each_share`, with a result for each item, in their order."""
    shares = on_each_share(lambda share: [function(item) for item in share], items, description)
    return [shares[place % len(shares)][place // len(shares)] for place in range(len(items))]


def _as_lists(array: np.ndarray | np.generic) -> Any:
    return array.tolist()


def _gather(content: bytes) -> list[bytes]:
    """Each host's, padded with spaces to one length."""
    if jax.process_count() == 1:
        return [content]
    longest = multihost_utils.process_allgather(np.int32(len(content))).max()
    rows = multihost_utils.process_allgather(np.frombuffer(content.ljust(longest), np.uint8))
    return [row.tobytes() for row in rows]
