"""A release in words, for whoever must approve publication. docs/approval.md explains them."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from decimal import MAX_EMAX, ROUND_CEILING, Context, Decimal
from fractions import Fraction
from typing import Any

from pyomo_private.exact import high_precision
from pyomo_private.facts.coverage import Coverage, Prices
from pyomo_private.facts.declaration import ParamFacts
from pyomo_private.facts.released import ReleaseContents, ReleasedParam
from pyomo_private.facts.series import Series, Turn
from pyomo_private.pyomo_api.paths import is_conditional
from pyomo_private.tables import Report, Table, as_text, first_rows, listing
from pyomo_private.version import PACKAGE_VERSION

_SCREEN_LINES = 24
_WHAT_A_SHIFT_IS = (
    "  Each value is replaced by a random interval that contains it, at most twice the shift wide."
)


def headline(release: ReleaseContents) -> str:
    seeded = any(released.seeded for released in release.params)
    warning = ", NOT PRIVATE: it used insecure_seed" if seeded else ""
    paid = _paid_earlier(release)
    earlier = f", plus {_cost(*paid)} spent earlier" if any(paid) else ""
    cost, place = _cost(release.terms.epsilon, release.terms.delta), _place_in_series(release)
    if place is None:
        return f"Release: {cost}{earlier}{warning}"
    out_of = "" if place.series.releases is None else f" of {place.series.releases}"
    period = "" if place.period is None else f", for period {place.period}"
    title = f"Release {place.number}{out_of}{period}"
    return f"{title}: {cost} for all releases together{earlier}{warning}"


def _place_in_series(release: ReleaseContents) -> Turn | None:
    return next((r.turn for r in release.params if r.turn and not r.carried), None)


def promise_of(series: Series) -> str:
    """What all the releases of a series promise together."""
    releases = "releases" if series.releases is None else f"{series.releases} releases"
    promise = f"Over all the budget's {releases}, the {_effect(series.epsilon, series.delta)}"
    if series.per_person is not None:
        promise += f" This holds for a person who is in at most {series.per_person} of them."
    return promise


def _effect(epsilon: Fraction, delta: Fraction) -> str:
    return (
        f"chance of any result with one person's data is at most {_factor(epsilon)} times its "
        f"chance without that data, plus {_number(delta)}. The same holds the other way round."
    )


def _cost(epsilon: Fraction, delta: Fraction) -> str:
    return f"epsilon={_number(epsilon)}, delta={_number(delta)}"


def _number(amount: Fraction) -> str:
    is_tiny = 0 < amount < sys.float_info.min
    return f"{Decimal(amount.numerator) / amount.denominator if is_tiny else float(amount):g}"


def _paid_earlier(release: ReleaseContents) -> tuple[Fraction, Fraction]:
    """Draws that have no name are counted apart, which can only overstate it.

    A series counts whole, and once: not at all if this release is of the same series.
    """
    own = _place_in_series(release)
    carried = [r for r in release.params if r.carried]
    paid: list[ReleasedParam | Series] = [
        *{r.draw or r.path: r for r in carried if r.turn is None}.values(),
        *{r.turn.series for r in carried if r.turn and not (own and own.series == r.turn.series)},
    ]
    return sum((r.epsilon for r in paid), Fraction(0)), sum((r.delta for r in paid), Fraction(0))


def page_of(release: ReleaseContents, coverage: Coverage) -> str:
    """With as many rows in each table as fit on a screen."""
    for most_rows in (8, 5, 3, 2, 1):
        page = as_text(report_of(release, coverage, most_rows))
        if page.count("\n") < _SCREEN_LINES:
            break
    return page


def report_of(release: ReleaseContents, coverage: Coverage, most_rows: int) -> Report:
    drawn_with = release.terms.drawn_with
    version = (
        f"made with pyomo-private {drawn_with}"
        if drawn_with
        else f"shown by pyomo-private {PACKAGE_VERSION}"
    )
    return [
        f"{headline(release)} ({version})",
        *_params(release.params, coverage, most_rows),
        *([_WHAT_A_SHIFT_IS] if any(released.delta for released in release.params) else []),
        *_prices(coverage.prices, most_rows),
        "Promised:",
        *(f"  {sentence}" for sentence in _promises(release, coverage)),
        "Not promised:",
        *_exceptions(release.params, coverage, most_rows),
    ]


def _params(params: Sequence[ReleasedParam], coverage: Coverage, most_rows: int) -> Iterator[Table]:
    def declared(released: ReleasedParam) -> tuple[Any, ...]:
        declaration = released.declared.declaration
        change = (
            f"{declaration.influence}{' in all' if declaration.influence.entries is None else ''}"
        )
        group = "" if declaration.group is None else f" of group {declaration.group}"
        clipped = "yes" if declaration.clipped else "no"
        return (
            released.name,
            len(released.indices),
            change + group,
            _bounds(released.declared),
            clipped,
        )

    def drawn(released: ReleasedParam) -> tuple[Any, ...]:
        mechanism = released.mechanism + (", from an earlier release" if released.carried else "")
        cost: tuple[Any, ...] = float(released.epsilon), float(released.delta)
        if released.turn is not None:  # A part of a series has no epsilon of its own.
            cost = "shared", "shared"
        return (
            released.name,
            *cost,
            released.shift,
            coverage.holds.get(released.path, "-"),
            mechanism,
        )

    yield first_rows(
        ("Param", "entries", "one person may change", "public bounds", "clipped"),
        params,
        declared,
        most_rows,
    )
    yield first_rows(
        ("Param", "epsilon", "delta", "shift", "value is", "mechanism"), params, drawn, most_rows
    )


def _bounds(facts: ParamFacts) -> str:
    if not facts.floor.size:
        return "none"
    low, high = facts.floor.min(), facts.ceiling.max()
    text = {
        (True, True): f"{low:.12g} to {high:.12g}",
        (True, False): f"at least {low:.12g}",
        (False, True): f"at most {high:.12g}",
        (False, False): "none",
    }[math.isfinite(low), math.isfinite(high)]
    text += f" {facts.units}" if facts.units else ""
    return text if facts.floor.max() == low and facts.ceiling.min() == high else f"{text}, by entry"


def _prices(prices: Prices, most_rows: int) -> Iterator[str | Table]:
    if prices.rows:
        costliest = sorted(prices.rows.items(), key=lambda row: -row[1].shift)
        header = "Constraint or bound", "spare units", "with a whole shift per entry", "entries"
        yield first_rows(header, costliest, lambda row: (row[0], *row[1]), most_rows)
    if prices.only_totals:
        yield (
            f"  The constraints use only totals of {listing(prices.only_totals)}. A later release "
            "may need fewer spare units if you declare those totals as the private Param, with "
            "their own sensitivity."
        )
    if prices.could_pool:
        yield (
            f"  Constraint {listing(prices.unpooled or prices.could_pool)} needs a whole shift for "
            "each entry that is picked. To need fewer spare units, apply this release with "
            f"pool={list(prices.could_pool[:6])}, which adds Vars."
        )
    if not prices.are_sums_complete:
        yield "  The model's sums are past the size limit, so some need a shift for each entry."


def _promises(release: ReleaseContents, coverage: Coverage) -> Iterator[str]:
    earlier = _paid_earlier(release)
    epsilon, delta = release.terms.epsilon + earlier[0], release.terms.delta + earlier[1]
    seeded = any(released.seeded for released in release.params)
    if seeded:
        yield "No privacy: whoever knows the seed can remove the noise."
    elif not delta:
        yield "The plan uses the public bounds alone, and reveals nothing about anyone."
    elif (place := _place_in_series(release)) and not any(earlier):
        yield promise_of(place.series)
    else:
        yield f"The {_effect(epsilon, delta)}"
        for cap in sorted({r.turn.series.per_person or 0 for r in release.params if r.turn} - {0}):
            yield f"This holds for a person who is in at most per_person={cap} releases."
    places = [r.turn for r in release.params if r.turn and r.turn.series.per_person]
    if places and not seeded and not any(place.is_stated for place in places):
        yield (
            "Records keeps a person to that many periods. It does not count releases of other data."
        )
    if not coverage.holds:
        yield (
            f"For {_values_covered(release.params)}, a solution meets the constraints that were "
            "active when this release was applied to its model, unless they are exempt."
        )
        return
    yield _what_is_met(coverage, _values_covered(release.params))
    if coverage.recourse_names:
        plan = "The plan" if seeded else "The plan, which may be published"
        yield f"{plan}: {listing(coverage.plan_names) or 'no Var'}."
        yield f"Recourse, which is set in private: {listing(coverage.recourse_names)}."


def _clipped_names(params: Sequence[ReleasedParam]) -> list[str]:
    return [released.name for released in params if released.declared.declaration.clipped]


def _values_covered(params: Sequence[ReleasedParam]) -> str:
    clipped = _clipped_names(params)
    if not clipped:
        return "the true values"
    others = " and the other true values" if len(clipped) < len(params) else ""
    return f"the clipped totals of {listing(clipped)}{others}"


def _what_is_met(coverage: Coverage, values: str) -> str:
    def counted(members: Sequence[Any], noun: str) -> str:
        return f"{len(members)} {noun}{'s' * (len(members) > 1)} ({_component_names(members)})"

    parts = [counted(coverage.constraints, "constraint")] if coverage.constraints else []
    if coverage.variables:
        parts.append(f"the bounds of {counted(coverage.variables, 'Var')}")
    if not parts:
        return (
            "Nothing about constraints: when the release was applied, no active one used the "
            "private data, other than exempt ones."
        )
    promise = f"Any solution of the model as released meets {' and '.join(parts)} for {values}"
    promise += ", once the recourse is set in private." if coverage.recourse_names else "."
    if any(map(is_conditional, _components_of(coverage.constraints))):
        promise += " A constraint in a Disjunct is promised only if that Disjunct is chosen."
    return promise


def _factor(epsilon: Fraction) -> str:
    if epsilon > 10**6:
        return f"e^{_number(epsilon)}"
    with high_precision():
        factor = Decimal(float(epsilon)).exp()
        return f"{Context(prec=3, rounding=ROUND_CEILING, Emax=MAX_EMAX).plus(factor):g}"


def _exceptions(
    params: Sequence[ReleasedParam], coverage: Coverage, most_rows: int
) -> Iterator[str | Table]:
    drifts: dict[str, list[float]] = {}
    for row, drift in coverage.exempt.items():
        drifts.setdefault(_component_names([row]), []).append(drift)
    if drifts:
        header = "Exempt Constraint", "members", "off by at most"
        yield first_rows(
            header, list(drifts.items()), lambda row: (row[0], len(row[1]), max(row[1])), most_rows
        )
    if coverage.unpromised:
        names = _component_names(coverage.unpromised)
        yield f"  The bounds and the other constraints of the Vars in them: {names}."
    if clipped := listing(_clipped_names(params)):
        yield (
            f"  That the plan is enough for the full totals of {clipped}. Clipping cuts each "
            "person's part down to a cap, and the plan covers only what is left."
        )
    if coverage.objectives:
        yield (
            f"  That the value of the objective ({_component_names(coverage.objectives)}) is the "
            "true one. It uses released values, which can be off by a shift or more for each "
            "entry. To estimate it, use the middles of the intervals."
        )
    yield from _exceptions_of_periods(params)
    yield (
        "  Privacy for anything else taken from the data, such as a list of places or a number in "
        "the model."
    )
    others = "other budgets' releases" if any(r.turn for r in params) else "other releases"
    yield f"  A limit on the total privacy loss: {others} about the same people add to it."


def _exceptions_of_periods(params: Sequence[ReleasedParam]) -> Iterator[str]:
    places = [(r.name, r.turn) for r in params if r.turn and r.turn.series.per_person]
    if dropping := listing(name for name, place in places if place.drops_people):
        yield (
            "  That the plan is enough for a person who is in too many periods. Their "
            f"later periods are left out of {dropping}."
        )
    if stated := listing(name for name, place in places if place.is_stated):
        yield f"  That nobody is in more than per_person releases of {stated}. It is unchecked."
    if any(not place.is_stated for _, place in places):
        yield "  Privacy for a person whose earlier rows were removed from the table, or changed."
        yield "  Privacy for which periods were released, and which were skipped."


def _components_of(members: Iterable[Any]) -> Iterable[Any]:
    components = (member.parent_component() for member in members)
    return {id(component): component for component in components if component is not None}.values()


def _component_names(members: Iterable[Any]) -> str:
    return listing(component.name for component in _components_of(members))
