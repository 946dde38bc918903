"""A checksum of what a JSON document says, however it is spelt. docs/formats.md defines it.

It knows no field by name, so it covers new fields too. Values of one kind are hashed together,
since a call for each number would take longer than parsing it.
"""

from __future__ import annotations

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, compress
from typing import Any

import numpy as np

from pyomo_private.exact import LARGEST

PREFIX = "sha256:"
# bool is a kind of int, so it goes first.
_LETTERS: dict[str, Any] = {
    "b": bool,
    "n": (int, float),
    "s": str,
    "l": (list, tuple),
    "o": dict,
    "z": type(None),
}


def checksum_of(document: dict[str, Any]) -> str:
    """Of every field but `checksum` itself."""
    digest = hashlib.sha256()
    for piece in _column([{key: value for key, value in document.items() if key != "checksum"}]):
        digest.update(piece)
    return PREFIX + digest.hexdigest()


@cache
def _letter_of(kind: type) -> int:
    return next(ord(letter) for letter, base in _LETTERS.items() if issubclass(kind, base))


def _column(values: list[Any]) -> Iterator[bytes]:
    letter_of = {kind: _letter_of(kind) for kind in set(map(type, values))}
    present = bytes(sorted(set(letter_of.values())))
    if len(present) == 1:
        yield present * len(values)
        yield from _of_one_kind(present.decode(), values)
        return
    letters = bytes(map(letter_of.__getitem__, map(type, values)))
    yield letters
    for letter in present:
        chosen = (np.frombuffer(letters, dtype=np.uint8) == letter).tobytes()
        yield from _of_one_kind(chr(letter), list(compress(values, chosen)))


def _of_one_kind(letter: str, values: list[Any]) -> Iterator[bytes]:
    if letter == "b":
        yield bytes(values)
    elif letter == "n":
        yield _doubles(values)
    elif letter == "s":
        yield json.dumps(values, separators=(",", ":")).encode()
    elif letter == "l":
        yield _doubles(list(map(len, values)))
        yield from _column(values[0] if len(values) == 1 else list(chain.from_iterable(values)))
    elif letter == "o":
        holders: dict[str, list[int]] = defaultdict(list)
        for position, fields in enumerate(values):
            for name in fields:
                holders[name].append(position)
        yield _doubles([len(holders)])
        for name, positions in sorted(holders.items()):
            yield json.dumps(name).encode() + _doubles([len(positions), *positions])
            yield from _column([values[position][name] for position in positions])


def _doubles(numbers: Sequence[Any]) -> bytes:
    try:
        array = np.fromiter(numbers, dtype=np.float64, count=len(numbers))
    except OverflowError:
        return _doubles([number if abs(number) <= LARGEST else math.inf for number in numbers])
    return (array + 0.0).astype("<f8", copy=False).tobytes()  # Adding zero turns -0.0 into 0.0.
