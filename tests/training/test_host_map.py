import json

from tests.helpers import cluster, finish, start

HOST = """
import json, jax, numpy as np
from jaxslots.training import hosts
from jaxslots.training.host_map import map_over_hosts
hosts.connect({address!r}, 2, {number})
def score(item):
    return jax.process_index(), np.arange(item)
print(json.dumps([map_over_hosts(score, items, "scoring") for items in (range(1, 4), [2], [])]))
raise SystemExit
"""


def test_each_host_scores_its_share_and_gets_all_scores_in_order():
    address = cluster(2)[0][1]
    processes = [start(prelude=HOST.format(address=address, number=number)) for number in range(2)]
    for process in processes:
        (line,) = (line for line in finish(process)[0].splitlines() if line.startswith("[["))
        assert json.loads(line) == [[[0, [0]], [1, [0, 1]], [0, [0, 1, 2]]], [[0, [0, 1]]], []]
