"""Digests are in stored files, so they must follow the definition in docs/formats.md."""

import hashlib
import math
from itertools import groupby

import numpy as np
import pytest

from pyomo_private.facts.sum_keys import Placement, keys_of


def by_definition(weights):
    """From a weight for each rank."""
    largest, runs = max(map(abs, weights.values())), []
    cells = {
        rank: math.trunc(weight / largest * 2**24 + math.copysign(1e-6, weight))
        for rank, weight in sorted(weights.items())
    }
    for cell, own in groupby(range(max(cells) + 1), lambda rank: cells.get(rank, 0)):
        ranks = list(own)
        runs += [f"{ranks[0]},{ranks[-1] + 1},{cell}"] if cell else []
    scale = min(weights[rank] / cell * 2**24 for rank, cell in cells.items() if cell)
    return hashlib.blake2b(";".join(runs).encode(), digest_size=16).hexdigest(), scale


@pytest.mark.parametrize("seed", range(20))
def test_a_sum_has_the_digest_of_its_part_in_each_vector(seed):
    rng = np.random.default_rng(seed)
    ranks = np.roll(np.arange(20), seed) if seed % 2 else rng.permutation(20)
    placements = [
        Placement(0, ranks[:12]),
        Placement(None, np.arange(3)),
        Placement(1, np.arange(5)),
        Placement(0, ranks[12:]),
    ]
    places = [(vector, rank) for vector, own in placements for rank in own.tolist()]
    sums, expected = [], []
    for _ in range(10):
        edges = np.sort(rng.choice(29, rng.integers(1, 12), replace=False)).tolist()
        weights = rng.choice([0, 1, 1, -1, 0.3, 1e-9], len(edges)).tolist()
        sums.append([run for run in zip(edges, edges[1:], weights) if run[2]])
        parts = {0: {}, 1: {}, None: {}}
        for start, end, weight in sums[-1]:
            for vector, rank in places[start:end]:
                parts[vector][rank] = weight
        expected.append({v: by_definition(parts[v]) for v in (0, 1) if len(parts[v]) > 1})
    found = keys_of(sums, placements)
    assert [{key.vector: (key.digest, key.scale) for key in own} for own in found] == expected
