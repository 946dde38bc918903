"""What a release would cost, worked out before it is drawn, and with no data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo.common.gc_manager import PauseGC

from pyomo_private.copies.scratch import clone_for
from pyomo_private.core.pipeline import prepare_release
from pyomo_private.core.writing import write_release
from pyomo_private.extensions import EXTENSIONS
from pyomo_private.facts.coverage import Coverage
from pyomo_private.facts.printout import headline, report_of
from pyomo_private.modeling.applied import coverage_of
from pyomo_private.modeling.inventory import take_inventory
from pyomo_private.options import read_request
from pyomo_private.recourse.extension import RecourseExtension
from pyomo_private.release import Release, contents_of, twin_of
from pyomo_private.sums.extension import SumsExtension
from pyomo_private.tables import Report, as_html, as_text, first_rows


class Preview:
    """What a release would print. Nothing was drawn or spent."""

    def __init__(self, release: Release, short: Report, long: Report) -> None:
        self._release, self._short, self._long = release, short, long

    def shift(self, param: Any) -> float:
        """Half the width that the Param's intervals would have, before its bounds cut them."""
        return self._release.shift(param)

    def __repr__(self) -> str:
        return f"<{self._short[0]}>"

    def __str__(self) -> str:
        return as_text(self._short)

    def _repr_html_(self) -> str:
        return as_html(self._long)


def preview(model: Any, **options: Any) -> Preview:
    """Show what `core.private_rhs` would cost with these options, before you pay for it.

    It reads no private data, so the model may have none, and the result may be published. It spends
    nothing and changes nothing. It raises each refusal that does not depend on the data, so it also
    checks a model.

    Args:
        model: A model with private Params, and with its `PrivacyBudget` if it has one.
        **options: Any options of `core.private_rhs`, such as `epsilon` and `delta`.

    Returns:
        A result that prints like a `Release`. Its `shift(param)` is how many spare units a
        constraint with one entry of that Param would need, on average.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> shown = analysis.preview(m, epsilon=1, delta=1e-6)
        >>> round(shown.shift(m.patients), 1)
        13.7
    """
    with PauseGC():
        copy, request = clone_for(model, read_request(options, "preview"))
        for param in take_inventory(copy).params:
            param._drop_data()
        request = replace(request, search_seconds=0)
        plan, release, region = prepare_release(copy, request, EXTENSIONS, is_preview=True)
        sums, recourse = SumsExtension.of(plan), RecourseExtension.of(plan)
        write_release(plan, release, region)
        coverage = coverage_of(release, [copy])
        rooms = recourse.margins.first_rooms() if recourse else {}
        picks = bool(sums and sums.picking and plan.has_made_up_values)
        pages = (_report(release, coverage, rooms, picks, most) for most in (8, 200))
        return Preview(twin_of(release), *pages)


def _report(
    release: Release, coverage: Coverage, rooms: dict[str, float], picks: bool, most: int
) -> Report:
    _, *page = report_of(contents_of(release), coverage, most)
    notes: list[Any] = []
    if rooms:
        dearest = sorted(rooms.items(), key=lambda row: -row[1])
        notes.append(first_rows(("Room for recourse in", "at first"), dearest, tuple, most))
        notes.append("  The release may move that room to where it costs less.")
    if picks:
        notes.append(
            "  Where the solver picks the entries, the data decides how many fit. The spare units "
            "are for the number that is shown."
        )
    if coverage.exempt:
        notes.append("  The amounts for exempt constraints that are not linear are estimates.")
    title = f"Preview, with nothing released or spent. {headline(contents_of(release))}"
    end = page.index("Promised:")
    return [title, *page[:end], *notes, *page[end:]]
