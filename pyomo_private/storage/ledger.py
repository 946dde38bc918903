"""Spending and releases in one SQLite file. The format is in docs/formats.md.

Version 2 adds two tables for a series. A plain budget needs neither, so its ledger is version 1.
Version 3 has the same tables, and says that the first release chose to compose the series.
"""

from __future__ import annotations

import json
import os
import re
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

from pyomo_private.errors import BudgetError, PrivacyError, naming
from pyomo_private.exact import TOO_MANY_DIGITS, bounded_sum, read_amount
from pyomo_private.facts.released import ReleaseContents, ReleasedParam
from pyomo_private.facts.series import Period, Series
from pyomo_private.storage.accounts import FREE, Account, Books, Charge, Cost, total_of
from pyomo_private.storage.release_file import draft_of, from_bytes, to_bytes
from pyomo_private.storage.restores import (
    Paid,
    how_to_make_up,
    is_stand_in,
    not_made_up_for,
    paid_in,
)

APPLICATION_ID = int.from_bytes(b"PyPr", "big")
VERSION = 3
WAIT_SECONDS = 10.0

_SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
CREATE TABLE budget (
    identity TEXT NOT NULL, epsilon TEXT NOT NULL, delta TEXT NOT NULL,
    spent_epsilon TEXT NOT NULL, spent_delta TEXT NOT NULL
);
CREATE TABLE releases (
    number INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE,
    epsilon TEXT NOT NULL, delta TEXT NOT NULL, time TEXT NOT NULL,
    checksum INTEGER NOT NULL, document BLOB NOT NULL
);
"""
_SERIES_SCHEMA = """
PRAGMA user_version = 2;
CREATE TABLE series (releases INTEGER, per_person INTEGER, drawn INTEGER NOT NULL);
CREATE TABLE draws (
    turn INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE,
    checksum INTEGER NOT NULL, period BLOB NOT NULL
);
"""
_TABLES = {1: {"budget", "releases"}, 2: {"budget", "releases", "series", "draws"}}
_TABLES[3] = _TABLES[2]
_MOST_LISTED = 20


class Ledger(Account):
    """It holds a path and no connection, so it can be pickled, and used after a fork."""

    keeps_releases = True
    _seen: frozenset[Paid] = frozenset()
    """What this budget has read in the file, or was shown by a model. Its pickle keeps that."""

    def __init__(self, path: str | os.PathLike[str], total: Cost, series: Series | None) -> None:
        if not isinstance(path, (str, os.PathLike)) or os.fspath(path) in ("", ":memory:"):
            raise PrivacyError("PrivacyBudget: ledger must be a file's path, such as 'budget.db'.")
        self._path = Path(os.path.realpath(path))
        self._total, self.series = total, series
        self._identity: str | None = None
        self.description = f", ledger={os.fspath(path)!r}"
        if not os.path.lexists(self._path):
            self._create()
        with self._transaction("IMMEDIATE") as connection:
            self._read_books(connection)
            if connection.execute("PRAGMA integrity_check").fetchall() != [("ok",)]:
                raise self._corrupt()
        if series is not None:
            self.series = series._replace(identity=str(self._identity))

    def notice(self, params: Iterable[ReleasedParam | None]) -> None:
        for param in params:
            if param and (turn := param.turn) and turn.series == self.series:
                period = turn.period if turn.series.per_person else None
                self._seen |= {Paid(turn.number, param.draw, period)}

    def statement(self) -> tuple[Sequence[Charge], str | None]:
        with self._transaction("DEFERRED") as connection:
            books = self._read_books(connection)
        return books._history, books.loss

    @contextmanager
    def open(self, to_read: bool = False) -> Iterator[Books]:
        with self._transaction("DEFERRED" if to_read else "IMMEDIATE") as connection:
            books = self._read_books(connection)
            yield books
            if books.new_charge is None or books.new_release is None:
                return
            _append(connection, books._history, books.new_charge, to_bytes(books.new_release))
            kept = paid_in([*books._history, books.new_charge], _checksums(connection))
        self._seen |= set(kept)  # Only now, since the commit may fail.

    def _read_books(self, connection: sqlite3.Connection) -> _LedgerBooks:
        history = self._read_history(connection)
        kept = paid_in(history, _checksums(connection))
        absent = {paid for paid in self._seen - set(kept) if not _has(connection, kept, paid)}
        self._seen = frozenset(absent).union(kept)
        return _LedgerBooks(self, connection, history, self._loss(absent, kept))

    def _loss(self, absent: set[Paid], kept: list[Paid]) -> str | None:
        real = [paid for paid in absent if paid.name and not is_stand_in(paid.name)]
        if len({paid.composes for paid in (*real, *kept)}) > 1:
            return (
                f"Ledger '{self._path}' lost the first release of its series, and began again with "
                "other declarations, which chose another method. The guarantee does not cover a "
                "series with both methods, so release no more about these people."
            )
        if not (lost := not_made_up_for(absent, kept)):
            return None
        return (
            f"Ledger '{self._path}' has lost releases, as when an older copy is restored. It lacks "
            f"at least {len(lost)}, starting with {', '.join(map(str, lost[:_MOST_LISTED]))}. If "
            "you have the newest copy, and nothing was released from this one, put that back. "
            f"Otherwise make up for the loss. {how_to_make_up(self.series)}"
        )

    @property
    def _restore(self) -> str:
        return (
            "Put the ledger back, or else restore its newest backup: a new ledger would forget all "
            f"that was spent. {how_to_make_up(self.series)}"
        )

    def _refusal(self, cause: str) -> PrivacyError:
        return PrivacyError(f"Ledger '{self._path}' {cause}")

    def _corrupt(self) -> PrivacyError:
        return self._refusal(f"is corrupt, or is not a ledger. {self._restore}")

    def _create(self) -> None:
        """Built aside and linked into place, so an empty or partial file is never a new ledger."""
        try:
            with draft_of(self._path) as draft:
                with closing(sqlite3.connect(draft)) as connection, connection:
                    schema = _SCHEMA if self.series is None else _SCHEMA + _SERIES_SCHEMA
                    connection.executescript(f"BEGIN; {schema} COMMIT;")
                    if self.series is not None:
                        limits = self.series.releases, self.series.per_person
                        connection.execute("INSERT INTO series VALUES (?, ?, 0)", limits)
                    row = (os.urandom(16).hex(), *_as_text(self._total))
                    connection.execute("INSERT INTO budget VALUES (?, ?, ?, '0', '0')", row)
                with suppress(FileExistsError):  # Another process was first.
                    _publish(draft, self._path)
        except (OSError, sqlite3.Error) as error:
            raise self._refusal(
                f"cannot be created: {error}. Choose a folder that exists and is writable."
            ) from error

    @contextmanager
    def _transaction(self, kind: str) -> Iterator[sqlite3.Connection]:
        if not self._path.is_file():
            raise self._refusal(f"is missing, or is not a file. {self._restore}")
        # The mode is read too, because root may write to a file that was marked read-only.
        writable = self._path.stat().st_mode & 0o222 and os.access(self._path, os.W_OK)
        if kind == "IMMEDIATE" and not writable:
            raise self._refusal("is read-only, so it cannot record spending. Make it writable.")
        # SQLite refuses file://server/share, and takes a Windows share as file:////server/share.
        address = re.sub("^file://(?!/)", "file:////", self._path.as_uri()) + "?mode=rw"
        try:
            with closing(
                sqlite3.connect(address, uri=True, timeout=WAIT_SECONDS, isolation_level=None)
            ) as connection:
                # EXTRA also syncs the journal's removal, which is the moment of commit.
                connection.execute("PRAGMA synchronous = EXTRA")
                connection.execute(f"BEGIN {kind}")
                yield connection
                connection.execute("COMMIT")
        except sqlite3.Error as error:
            raise self._explain(str(error)) from error
        except UnicodeDecodeError:  # SQLite's own complaint quotes the damaged bytes.
            raise self._corrupt() from None

    def _explain(self, complaint: str) -> PrivacyError:
        if "locked" in complaint:
            return self._refusal(
                f"is locked by another process, and stayed so for {WAIT_SECONDS:g} seconds. "
                "Try again when that has finished."
            )
        if any(word in complaint for word in ("readonly", "unable to open", "disk is full", "I/O")):
            return self._refusal(
                f"cannot be written: {complaint}. Check that neither it nor its folder is "
                "read-only or full."
            )
        return self._corrupt()

    def _read_history(self, connection: sqlite3.Connection) -> list[Charge]:
        if connection.execute("PRAGMA application_id").fetchone() != (APPLICATION_ID,):
            raise self._refusal(
                "is empty, or is another program's database and not a ledger. If it never was "
                f"one, choose a path where there is no file. If it was: {self._restore}"
            )
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > VERSION:
            raise self._refusal(f"has the newer format version {version}. Upgrade pyomo-private.")
        # A view in place of a table could yield rows for ever.
        tables = connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        if {name for (name,) in tables} & _TABLES[VERSION] != _TABLES.get(version):
            raise self._corrupt()
        budgets = connection.execute("SELECT * FROM budget").fetchall()
        rows = connection.execute("SELECT name, epsilon, delta, time FROM releases ORDER BY number")
        try:
            ((identity, *amounts),) = budgets
            epsilon, delta, *spent = map(read_amount, amounts)
            history = [Charge(n, read_amount(e), read_amount(d), t) for n, e, d, t in rows]
        except (ArithmeticError, AttributeError, TypeError, ValueError):
            raise self._corrupt() from None
        sums = [bounded_sum(c.epsilon for c in history), bounded_sum(c.delta for c in history)]
        is_text = all(type(c.name) is type(c.time) is str for c in history)
        if spent != sums or not is_text:
            raise self._corrupt()
        if (epsilon, delta) != self._total:
            raise self._refusal(
                f"was made with another total: epsilon={float(epsilon)}, delta={float(delta)}. "
                "A total cannot change, so open it with that one."
            )
        kept = None
        if version > 1:
            limits, history = self._read_series(connection, history, composes=version == 3)
            kept = Series(identity, epsilon, delta, *limits)
        if _options(kept) != _options(self.series):
            raise self._refusal(
                f"was made with {_options(kept)}. Its terms cannot change, so open it with those. "
                "If you start a new ledger, its epsilon and delta add to this one's for anyone who "
                "is in both."
            )
        if self._identity not in (None, identity):
            raise self._refusal(f"was replaced by another since it was opened. {self._restore}")
        self._identity = identity
        return history

    def _read_series(
        self, connection: sqlite3.Connection, history: list[Charge], composes: bool
    ) -> tuple[list[Any], list[Charge]]:
        """`releases` and `per_person`, and the history with each draw's number and period."""
        rows = connection.execute("SELECT turn, name, checksum, period FROM draws ORDER BY turn")
        try:
            ((*limits, drawn),) = connection.execute("SELECT * FROM series")
            draws = {name: (n, _read_period(composes, *row), composes) for n, name, *row in rows}
        except (RecursionError, TypeError, ValueError):
            raise self._corrupt() from None
        history = [Charge(*charge[:4], *draws.get(charge.name, ())) for charge in history]
        numbers = [charge.turn for charge in history if charge.turn is not None]
        is_paid = total_of(history) == (self._total if drawn else FREE)
        is_whole = numbers == list(range(1, len(draws) + 1)) and drawn == len(draws)
        if not (is_whole and is_paid and len(limits) == 2) or (composes and not drawn):
            raise self._corrupt()
        return limits, history


def _checksums(connection: sqlite3.Connection) -> list[int]:
    return [row[0] for row in connection.execute("SELECT checksum FROM releases ORDER BY number")]


def _has(connection: sqlite3.Connection, kept: list[Paid], shown: Paid) -> bool:
    """Whether the ledger's release of that number is the draw that a model showed."""
    if shown.name or shown.number > len(kept):
        return False
    query = "SELECT 1 FROM releases WHERE name = ? AND instr(document, CAST(? AS BLOB))"
    found = connection.execute(query, (kept[shown.number - 1].name, shown.mark)).fetchone()
    return found is not None or shown.mark is None


def _options(series: Series | None) -> str:
    return "neither releases= nor per_person=" if series is None else series.options


def _read_period(composes: bool, checksum: int, raw: bytes) -> Period | None:
    if zlib.crc32(raw, composes) != checksum:
        raise ValueError("the period is damaged")
    fields = json.loads(raw)
    return None if fields is None else Period(**fields)


class _LedgerBooks(Books):
    def __init__(
        self,
        ledger: Ledger,
        connection: sqlite3.Connection,
        history: list[Charge],
        loss: str | None,
    ) -> None:
        super().__init__(ledger._total, history, ledger.series)
        self._ledger = ledger
        self._connection = connection
        self.loss = loss
        if self.composes is None and (lost := [paid for paid in ledger._seen if paid.name]):
            self.composes = any(paid.composes for paid in lost)  # The lost first release chose.

    def check_nothing_lost(self, name: str | None) -> None:
        if self.loss is not None and not is_stand_in(name):
            raise BudgetError(self.loss)

    def find(self, name: str) -> ReleaseContents | None:
        query = "SELECT checksum, document FROM releases WHERE name = ?"
        row = self._connection.execute(query, (name,)).fetchone()
        if row is not None and is_stand_in(name):
            raise self._ledger._refusal(
                f"already has '{name}', so using that name again would make up for nothing. If "
                "this is for another lost release, take a number that print(budget) does not show."
            )
        if row is None:
            if name.startswith("#"):
                self.check_nothing_lost(name)
                raise self._ledger._refusal(
                    f"has no release '{name}'. Names that start with # are given to unnamed "
                    "releases: print the budget to see them, or choose another name."
                )
            return None
        checksum, document = row
        if not isinstance(document, bytes) or zlib.crc32(document) != checksum:
            raise self._ledger._corrupt()
        with naming(f"Release '{name}' in the ledger cannot be read"):
            return from_bytes(document)


def _append(
    connection: sqlite3.Connection, history: Sequence[Charge], charge: Charge, document: bytes
) -> None:
    cost = _as_text((charge.epsilon, charge.delta))
    connection.execute(
        "INSERT INTO releases VALUES (NULL, ?, ?, ?, ?, ?, ?)",
        (charge.name, *cost, charge.time, zlib.crc32(document), document),
    )
    spent = _as_text(total_of([*history, charge]))
    connection.execute("UPDATE budget SET spent_epsilon = ?, spent_delta = ?", spent)
    if charge.turn is not None:
        period = json.dumps(charge.period and charge.period._asdict()).encode()
        # The checksum repeats the method, which one changed bit of the version would switch.
        row = charge.turn, charge.name, zlib.crc32(period, charge.composes), period
        connection.execute("INSERT INTO draws VALUES (?, ?, ?, ?)", row)
        connection.execute("UPDATE series SET drawn = ?", (charge.turn,))
    if charge.composes:  # Version 0.3 of the package would go on with an even split.
        connection.execute("PRAGMA user_version = 3")


def _as_text(amounts: Sequence[Fraction]) -> tuple[str, ...]:
    try:
        return tuple(map(str, amounts))
    except ValueError:  # Python's limit on the digits of an integer.
        raise PrivacyError(f"The ledger cannot record this: {TOO_MANY_DIGITS}") from None


def _publish(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)
    except OSError:  # The file system has no hard links. If the target exists, this fails too.
        with target.open("xb") as file:
            file.write(draft.read_bytes())
