"""Records: from a table of people to a PrivateParam whose sensitivity is true."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, TypedDict

from pyomo.core.base.set import Integers, NonNegativeIntegers, Reals

from pyomo_private.errors import PrivacyError
from pyomo_private.exact import positive
from pyomo_private.facts.declaration import Declaration, Direction
from pyomo_private.facts.series import read_count
from pyomo_private.mechanisms.sensitivity import Sensitivity
from pyomo_private.modeling.param import PrivateParam
from pyomo_private.modeling.sources import KeyedTotals
from pyomo_private.modeling.table_reads import TableRead
from pyomo_private.records.groups import Group, Member, Origin

_MOST_STEPS = 2**46


class _Options(TypedDict, total=False):
    bounds: Any
    direction: Direction | None
    group: str | None
    share: float


class Records:
    """A [table of people](records.md), from which to make PrivateParams.

    `people`, `count` and `sum` each total the table over public index sets, with 0 where there are
    no rows. They enforce a limit on what one person adds, so the sensitivity is true.

    Args:
        frame: A table of pandas, Polars, PyArrow, DuckDB or Spark. The work stays in that engine. A
            person may have any number of rows.
        person: The name of the column that identifies the person.

    Examples:
        >>> import pandas as pd
        >>> visits = pd.DataFrame({"id": [1, 1, 2], "clinic": ["North", "North", "South"]})
        >>> records = Records(visits, person="id")
        >>> patients = records.people(["North", "South"], by="clinic", per_person=1)
    """

    def __init__(self, frame: Any, person: str) -> None:
        from pyomo_private.records import columns, queries  # They load narwhals.

        self._reader = queries.Reader(queries.quietly(lambda: columns.as_lazy(frame)), person)
        self._person = person
        self._name = os.urandom(8).hex()
        self._table_read = TableRead(self._name)
        self._groups: dict[str, Group] = {}

    def __repr__(self) -> str:
        return f"<Records of the people in column {self._person!r}>"

    def __deepcopy__(self, memo: dict[Any, Any]) -> Records:
        return self

    def __reduce__(self) -> Any:
        raise PrivacyError(
            "Records contain the table, so they cannot be pickled. Keep them off the model, and "
            "out of its rules."
        )

    def period(self, column: str, value: Any, per_person: int, clip: bool = False) -> Records:
        """Select the rows of [one period](again.md#a-person-in-few-releases), such as a week.

        This also limits how many periods one person is in, as a `PrivacyBudget` with `per_person`
        requires. So the table must keep its earlier periods.

        Args:
            column: The name of the column that gives each row's period.
            value: The period to select: a number, a date or a pandas Period.
            per_person: The most periods, up to this one, in which a person may have rows.
            clip: By default, a person in more periods is refused. True keeps each person's first
                `per_person` periods. They are left out of later periods, so **the plan can fall
                short for them**.

        Returns:
            The `Records` of that period.

        Examples:
            With the model in `help(pyomo_private)`:

            >>> import pandas as pd
            >>> records = Records(pd.DataFrame({"id": [1, 1, 2], "week": [1, 2, 2]}), "id")
            >>> m.visits = records.period("week", 2, per_person=2).count(per_person=1)
            >>> reveal(m).visits.value
            2
        """
        from pyomo_private.records import periods

        if self._table_read.period is not None:
            raise PrivacyError(
                "Records.period needs the earlier periods too, and these Records have only one. "
                "Call it on the Records of the whole table."
            )
        engine = self._reader.engine.name
        period = periods.read_period(value, column, self._person, engine)
        cap = read_count(per_person, "Records.period: per_person")
        selection = periods.Selection(column, period, cap, bool(clip), engine)
        part = self._reader.of_period(selection)
        records = object.__new__(Records)
        records._reader, records._person, records._groups = part, self._person, {}
        records._name = f"{self._name} {period}"
        records._table_read = TableRead(
            self._name, period, cap, bool(clip), how_to_round=selection.how_to_round
        )
        return records

    def people(
        self,
        *indexes: Any,
        by: str | Sequence[str] = (),
        per_person: float | Sensitivity,
        clip: bool = False,
        bounds: Any = None,
        direction: Direction | None = None,
        group: str | None = None,
        share: float = 1,
    ) -> PrivateParam:
        """Count the different people who have a row at each index.

        Args:
            *indexes: The public index sets. Pass none for one overall total.
            by: The key column, or a list with one for each dimension of the index sets.
            per_person: The most indices at which one person has rows, or a `Sensitivity`. This
                limit is enforced, and becomes the sensitivity for a person who joins or leaves.
            clip: By default, a person over the limit is refused. True cuts that person down to the
                limit. The plan is then feasible for the clipped totals only.
            bounds: Public limits that hold for all possible data, as for `PrivateParam`.
            direction: "up" or "down", as for `PrivateParam`.
            group: A name for Params that are released as one vector, as for `PrivateParam`.
            share: The Param's weight in a release, as for `PrivateParam`.

        Returns:
            A `PrivateParam` of the totals, to assign to a model.

        Examples:
            With the model in `help(pyomo_private)`:

            >>> import pandas as pd
            >>> records = Records(pd.DataFrame({"id": [1, 1, 2], "clinic": ["N", "N", "S"]}), "id")
            >>> m.seen = records.people(["N", "S"], by="clinic", per_person=1)
            >>> reveal(m).seen.extract_values()
            {'N': 1, 'S': 1}
        """
        options = _Options(bounds=bounds, direction=direction, group=group, share=share)
        return self._param(indexes, by, None, True, per_person, clip, options)

    def count(
        self,
        *indexes: Any,
        by: str | Sequence[str] = (),
        per_person: float | Sensitivity,
        clip: bool = False,
        bounds: Any = None,
        direction: Direction | None = None,
        group: str | None = None,
        share: float = 1,
    ) -> PrivateParam:
        """Count the rows at each index.

        Args:
            *indexes: The public index sets. Pass none for one overall total.
            by: The key column, or a list with one for each dimension of the index sets.
            per_person: The most rows that one person has in all, or a `Sensitivity`. This limit is
                enforced, and becomes the sensitivity for a person who joins or leaves.
            clip: By default, a person over the limit is refused. True cuts that person down to the
                limit. The plan is then feasible for the clipped totals only.
            bounds: Public limits that hold for all possible data, as for `PrivateParam`.
            direction: "up" or "down", as for `PrivateParam`.
            group: A name for Params that are released as one vector, as for `PrivateParam`.
            share: The Param's weight in a release, as for `PrivateParam`.

        Returns:
            A `PrivateParam` of the totals, to assign to a model.

        Examples:
            With the model in `help(pyomo_private)`:

            >>> import pandas as pd
            >>> records = Records(pd.DataFrame({"id": [1, 1, 2], "clinic": ["N", "N", "S"]}), "id")
            >>> m.visits = records.count(["N", "S"], by="clinic", per_person=2)
            >>> reveal(m).visits.extract_values()
            {'N': 2, 'S': 1}
        """
        options = _Options(bounds=bounds, direction=direction, group=group, share=share)
        return self._param(indexes, by, None, False, per_person, clip, options)

    def sum(
        self,
        column: str,
        *indexes: Any,
        by: str | Sequence[str] = (),
        per_person: float | Sensitivity,
        resolution: float = 1,
        clip: bool = False,
        bounds: Any = None,
        direction: Direction | None = None,
        group: str | None = None,
        share: float = 1,
    ) -> PrivateParam:
        """Add up a column, exactly, at each index.

        Args:
            column: The name of the column to add up. Its values may be negative.
            *indexes: The public index sets. Pass none for one overall total.
            by: The key column, or a list with one for each dimension of the index sets.
            per_person: The most that one person adds, or a `Sensitivity`. Take the size of the
                person's total at each index, and add those up. This limit is enforced, and becomes
                the sensitivity for a person who joins or leaves.
            resolution: The column's step, such as 0.01. Every value must be a multiple of it.
            clip: By default, a person over the limit is refused. True cuts that person down to the
                limit. The plan is then feasible for the clipped totals only.
            bounds: Public limits that hold for all possible data, as for `PrivateParam`.
            direction: "up" or "down", as for `PrivateParam`.
            group: A name for Params that are released as one vector, as for `PrivateParam`.
            share: The Param's weight in a release, as for `PrivateParam`.

        Returns:
            A `PrivateParam` of the totals, to assign to a model.

        Examples:
            With the model in `help(pyomo_private)`:

            >>> import pandas as pd
            >>> records = Records(pd.DataFrame({"id": [1, 1, 2], "hours": [3, 4, 5]}), "id")
            >>> m.hours = records.sum("hours", per_person=8)
            >>> reveal(m).hours.value
            12
        """
        if not isinstance(column, str):
            raise PrivacyError(
                "Records.sum takes the column's name first, and then the index sets."
            )
        options = _Options(bounds=bounds, direction=direction, group=group, share=share)
        amounts = column, positive(resolution, "Records: resolution")
        return self._param(indexes, by, amounts, False, per_person, clip, options)

    def _param(
        self,
        indexes: tuple[Any, ...],
        by: str | Sequence[str],
        amounts: tuple[str, Fraction] | None,
        is_distinct: bool,
        per_person: float | Sensitivity,
        clip: bool,
        options: _Options,
    ) -> PrivateParam:
        from pyomo_private.records import columns, queries, reading

        keys = columns.read_by(by)
        if bool(keys) != bool(indexes) or len(keys) < len(indexes):
            raise PrivacyError(
                "Records: pass the public index sets, and as by= a key column for each of their "
                "dimensions. For one overall total, pass neither."
            )
        query = queries.Query(keys, amounts and columns.Amounts(*amounts), is_distinct)
        step = query.step
        steps, cells = _cap(per_person, step, is_distinct)
        sensitivity: Any = steps * step
        declared = sensitivity if cells is None else Sensitivity(sensitivity, cells)
        Declaration.read(declared, options["direction"], options["group"], options["share"])
        name = options["group"]
        group = None if name is None else self._groups.setdefault(name, Group(name))
        others = {} if group is None else group.others(query, clip)
        started = time.time()
        totals, periods_held = self._reader.totals(query, reading.Cap(steps, cells), clip, others)
        domain = NonNegativeIntegers if amounts is None else Integers if step % 1 == 0 else Reals
        param = PrivateParam(
            *indexes,
            initialize=KeyedTotals(query.entries(totals), keys, self._reader.engine),
            within=domain,
            sensitivity=declared,
            **options,
        )
        # With a period it says so always, or a later switch to clip=True would be published.
        is_clipped = bool(clip) or self._table_read.period is not None
        param.declaration = replace(param.declaration, clipped=is_clipped)
        param.table_read = self._table_read.finding(periods_held, started, time.time())
        param.origin = Origin(self._name, repr(query))
        if group is not None:
            group.add(Member(param, query, clip, totals), others)
        return param


def _cap(
    per_person: float | Sensitivity, step: Fraction, is_distinct: bool
) -> tuple[int, int | None]:
    """The most steps, in all or in each cell, and the most cells."""
    if isinstance(per_person, Sensitivity):
        steps, cells = positive(per_person.per_entry, "per_entry") // step, int(per_person.entries)
        steps = min(steps, 1) if is_distinct else steps
    else:
        steps, cells = positive(per_person, "Records: per_person") // step, None
    if not 1 <= steps <= _MOST_STEPS:
        raise PrivacyError(
            f"Records: per_person must be from 1 to {_MOST_STEPS:.0e} steps of {float(step):g}, "
            "the least that a row can add. Change it, or a sum's resolution."
        )
    return steps, cells
