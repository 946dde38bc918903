"""Release documents as bytes and files, with limits on what is read."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_private.errors import PrivacyError, naming
from pyomo_private.exact import TOO_MANY_DIGITS
from pyomo_private.facts.released import ReleaseContents
from pyomo_private.storage.release_format import check_limits, from_document, to_document

LARGEST_FILE = 512 * 2**20
DEEPEST_NESTING = 16
BYTES_PER_STRUCTURE = 8
FREE_STRUCTURES = 250_000
_TOO_LARGE = (
    f"it is larger than the size limit of {LARGEST_FILE >> 20} MiB. "
    "Release the data in parts, as separate models."
)
_OUT_OF_MEMORY = "there is not enough memory for it. Free some, or get a new copy if it is damaged."
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}":'))
_OPENS_STRUCTURE = b"[{:"
_CHUNK = 1 << 16


def to_bytes(release: ReleaseContents) -> bytes:
    with PauseGC():
        try:
            text = _layout(to_document(release))
        except PrivacyError:
            raise
        except ValueError:  # Python's limit on the digits of an integer.
            raise PrivacyError(f"The release cannot be saved: {TOO_MANY_DIGITS}") from None
    # A lone surrogate becomes \udXXX, which is JSON's own escape for it.
    raw = text.encode("utf-8", errors="backslashreplace")
    with naming("The release cannot be saved"):
        if len(raw) > LARGEST_FILE:
            raise PrivacyError(_TOO_LARGE)
        check_limits(release)
        # This count takes in the insides of strings, so it is too high, but it is quick.
        if sum(map(raw.count, _OPENS_STRUCTURE)) > _most_structures(raw):
            _check_structure(raw)
    return raw


def from_bytes(raw: bytes) -> ReleaseContents:
    if len(raw) > LARGEST_FILE:
        raise PrivacyError(_TOO_LARGE)
    with PauseGC(), suppress(MemoryError):
        return from_document(_parse(raw))
    raise PrivacyError(_OUT_OF_MEMORY)


def _parse(raw: bytes) -> Any:
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        raise PrivacyError(
            "it is cut short, or its encoding is not UTF-8 or UTF-16. Save it as UTF-8."
        ) from None
    _check_structure(text.encode("utf-8"))
    try:
        return json.loads(text, parse_constant=_refuse, object_pairs_hook=_distinct)
    except ValueError as error:
        where = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise PrivacyError(
            f"it is truncated or not valid JSON{where}. Get a new copy of it."
        ) from None


def save(release: ReleaseContents, path: str | os.PathLike[str]) -> None:
    raw, target = to_bytes(release), Path(os.path.realpath(path))
    try:
        with draft_of(target) as draft:
            with draft.open("xb") as file:
                file.write(raw)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
    except OSError as error:
        raise PrivacyError(
            f"The release cannot be saved to '{path}': {error.strerror or error}. "
            "Choose a file in a folder that exists and is writable."
        ) from error


def load(path: str | os.PathLike[str]) -> ReleaseContents:
    source = Path(path)
    with naming(f"Release file '{path}' cannot be read"):
        try:
            if not source.is_file():
                raise PrivacyError("there is no such file. Check the path.")
            if source.stat().st_size > LARGEST_FILE:
                raise PrivacyError(_TOO_LARGE)
            raw = source.read_bytes()
        except OSError as error:
            raise PrivacyError(f"{error.strerror}. Check its permissions.") from error
        except MemoryError:
            raise PrivacyError(_OUT_OF_MEMORY) from None
        return from_bytes(raw)


@contextmanager
def draft_of(target: Path) -> Iterator[Path]:
    """A free name beside the target, so that moving it into place is atomic."""
    draft = target.parent / f".{target.name[:100]}.{os.urandom(8).hex()}.tmp"
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def _layout(document: dict[str, Any]) -> str:
    """A line for each field. `indent=` would also give one to each number, and is slow."""

    def fields(given: dict[str, Any], indent: str) -> str:
        return ",\n".join(
            f'{indent}"{key}": {json.dumps(value, ensure_ascii=False, allow_nan=False)}'
            for key, value in given.items()
            if key != "params"
        )

    params = ",\n".join(f"    {{\n{fields(part, ' ' * 6)}\n    }}" for part in document["params"])
    return f'{{\n{fields(document, "  ")},\n  "params": [\n{params}\n  ]\n}}\n'


def _most_structures(utf8: bytes) -> int:
    return FREE_STRUCTURES + len(utf8) // BYTES_PER_STRUCTURE


def _check_structure(utf8: bytes) -> None:
    """Before parsing, since the parser recurses, and takes 60 bytes or more for each "[]"."""
    unescaped = utf8.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), dtype=np.uint8)
    steps = np.zeros(256, dtype=np.int8)
    steps[list(b"[{")], steps[list(b"]}")] = 1, -1
    opens = np.zeros(256, dtype=bool)
    opens[list(_OPENS_STRUCTURE)] = True
    quotes = depth = structures = 0
    for start in range(0, marks.size, _CHUNK):
        chunk = marks[start : start + _CHUNK]
        in_string = (quotes + np.cumsum(chunk == ord('"'))) % 2
        depths = depth + np.cumsum(np.where(in_string, 0, steps[chunk]))
        if depths.max() > DEEPEST_NESTING:
            raise PrivacyError(
                f"it is nested deeper than the limit of {DEEPEST_NESTING}, so it is not a release."
            )
        structures += int(np.count_nonzero(opens[chunk] & (in_string == 0)))
        if structures > _most_structures(utf8):
            raise PrivacyError(
                f"it has more than one list, object or field for every {BYTES_PER_STRUCTURE} "
                "bytes. If it is a damaged file, get a new copy. Otherwise index by flat tuples."
            )
        quotes, depth = in_string[-1], depths[-1]


def _refuse(constant: str) -> Any:
    raise ValueError(constant)


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError("a field is repeated")
    return fields
