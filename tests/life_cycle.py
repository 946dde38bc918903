"""Random life cycles, done to private models and to plain twins that hold the true data.

A *site* is a Block of one of the KINDS. Each of the STEPS does the same to a model and its twin,
and every plan is then checked on the twin. To cover a new feature, add a kind or a step.
`Cycle(seed, folder).run()` repeats one cycle, and `.run(name)` a short one about one of the
TRANSFORMATIONS.

The objective minimises each Var whose name starts with "over" and maximises each that starts with
"under". So plans press on the private rows, and a row that is too loose breaks the twin's.
"""

import functools
import gc
import itertools
import json
import pickle
import random
from collections import Counter
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import highspy
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.core.expr.visitor import (
    identify_mutable_parameters,
    identify_variables,
    sizeof_expression,
)
from pyomo.gdp import Disjunct, Disjunction
from pyomo.repn import generate_standard_repn
from pyomo.repn.plugins.lp_writer import LPWriter
from support import apply, printed

from pyomo_private import (
    PrivacyBudget,
    PrivacyError,
    PrivateParam,
    Release,
    build_private,
    get_release,
)

TERMS = 30  # All sums have this length, so that two credits are always more than one.
LEVELS = (100, 300, 900)
WIDE = (-1e6, 1e6)
TOLERANCE = 1e-4
STEPS_IN_A_CYCLE = 9
MOST_MODELS = 3


class Fault(AssertionError):
    """A broken promise. The text before the first colon names its kind."""


def require(condition, message):
    if not condition:
        raise Fault(message)


# Kinds of site. Each fills the Block `b`, with Params from `param(entries, **declaration)`.


def entries(b, param):
    b.d = param(2)
    b.over, b.under = pyo.Var(range(2), bounds=WIDE), pyo.Var(bounds=WIDE)
    b.named = pyo.Expression(expr=b.d[0])
    b.cover = pyo.Constraint(range(2), rule={i: b.over[i] >= b.d[i] for i in b.d})
    b.cap = pyo.Constraint(expr=b.under <= b.named)
    b.under_share = pyo.Var(bounds=(0, 9))
    b.share = pyo.Constraint(expr=b.d[1] * (b.under_share - 0.5) <= 60)


def sum_in_a_row(b, param):
    b.d = param(TERMS)
    b.over, b.under = pyo.Var(bounds=WIDE), pyo.Var(bounds=WIDE)
    b.named = pyo.Expression(expr=sum(b.d.values()))
    b.cover = pyo.Constraint(expr=b.over >= sum(b.d.values()))
    b.cap = pyo.Constraint(expr=b.under <= b.named)


def sum_in_a_bound(b, param):
    b.d = param(TERMS)
    b.over = pyo.Var(bounds=(sum(b.d.values()), None))
    b.under = pyo.Var(bounds=(None, sum(b.d.values())))


def group(b, param):
    b.d, b.e = param(TERMS // 2, group="pair"), param(TERMS // 2, group="pair")
    b.over = pyo.Var(bounds=WIDE)
    b.cover = pyo.Constraint(expr=b.over >= sum(b.d.values()) + sum(b.e.values()))


def stock(b, param):
    b.d = param(4)
    b.over, b.stock = pyo.Var(range(4), bounds=(0, 5000)), pyo.Var(range(4), bounds=(0, 1e4))
    before = [0, *b.stock.values()]
    rows = {t: b.stock[t] == before[t] + b.over[t] - b.d[t] for t in b.d}
    b.balance = pyo.Constraint(range(4), rule=rows)


def picking_row(b, param):
    """Its Vars are bounded only by another row. Some entries multiply a sum, as in routing."""
    b.d = param(TERMS)
    b.under, b.rest = (pyo.Var(range(TERMS), bounds=(0, None)) for _ in range(2))
    b.under_too = pyo.Var(range(0, TERMS, 3), bounds=(0, None))
    taken = {i: b.under[i] + (0 if i % 3 else b.under_too[i]) for i in b.d}
    b.one = pyo.Constraint(range(TERMS), rule={i: taken[i] + b.rest[i] == 1 for i in b.d})
    b.cap = pyo.Constraint(expr=sum(b.d[i] * taken[i] for i in b.d) <= 15 * LEVELS[1])


def pooled_row(b, param):
    b.d = param(TERMS)
    b.under, b.room = pyo.Var(range(TERMS), bounds=(0, 1)), pyo.Var(bounds=(0, 15 * LEVELS[1]))
    b.cap = pyo.Constraint(expr=sum(b.d[i] * b.under[i] for i in b.d) <= b.room)


def switched_row(b, param):
    """Only domains bound its Vars. A switch that may be a fraction opens as little as it can."""
    b.d = param(TERMS)
    b.under, b.open = pyo.Var(range(TERMS), within=pyo.UnitInterval), pyo.Var(within=pyo.Binary)
    b.cap = pyo.Constraint(expr=sum(b.d[i] * b.under[i] for i in b.d) <= 15 * LEVELS[1] * b.open)
    b.least = pyo.Constraint(expr=sum(b.under.values()) >= 2)
    b.over = pyo.Var(bounds=WIDE)
    b.rent = pyo.Constraint(expr=b.over >= 100 * b.open)


def disjunction(b, param):
    b.d = param(TERMS)
    b.under, b.over = pyo.Var(range(TERMS), bounds=(0, 1)), pyo.Var(bounds=(0, 1e4))
    b.named = pyo.Expression(expr=b.d[0])
    load = sum(b.d[i] * b.under[i] for i in b.d)
    b.small, b.large = Disjunct(), Disjunct()
    for size, room, rent in ((b.small, 8, 1), (b.large, 15, 2)):
        size.cap = pyo.Constraint(expr=load <= room * LEVELS[1])
        size.cover = pyo.Constraint(expr=b.over >= rent * b.named)
        size.least = pyo.Constraint(expr=b.over >= rent * b.d[1])
    b.size = Disjunction(expr=[b.small, b.large])


def presolvable(b, param):
    """It has what Pyomo's preprocessing looks for: equal, fixed, idle and integer Vars."""
    b.d = param(2)
    b.over, b.same = pyo.Var(bounds=WIDE), pyo.Var(bounds=(0, 1e4))
    b.under = pyo.Var(within=pyo.Integers, bounds=(0, 2000))
    b.shut, b.follower = pyo.Var(bounds=(0, 0)), pyo.Var(bounds=(0, 9))
    b.idle = pyo.Var(range(2), bounds=(0, 9))
    b.shut.fix(0)
    b.equal, b.follow = (
        pyo.Constraint(expr=b.over == b.same),
        pyo.Constraint(expr=b.follower == b.shut),
    )
    b.none = pyo.Constraint(expr=b.shut == sum(b.idle.values()))
    b.cover = pyo.Constraint(expr=b.same + b.shut * b.idle[0] >= b.d[0])
    b.cap = pyo.Constraint(expr=b.under + b.follower <= b.d[1])
    b.trivial = pyo.Constraint(expr=b.shut <= b.d[0])


def exempt_row(b, param):
    b.d = param(1)
    b.over, b.guess = pyo.Var(bounds=WIDE), pyo.Var()
    b.cover = pyo.Constraint(expr=b.over >= b.d[0])
    b.same = pyo.Constraint(expr=b.guess == b.d[0])


def builder(d):
    m = pyo.ConcreteModel()
    m.mirror = pyo.Param(list(d), initialize=d, mutable=True)
    mirrored_rows(m, m.mirror)
    return m


def mirrored_rows(b, d):
    b.over, b.under = pyo.Var(bounds=WIDE), pyo.Var(bounds=WIDE)
    b.cover = pyo.Constraint(expr=b.over >= 1.5 * d[0])
    b.cap = pyo.Constraint(expr=b.under <= d[0] + d[1])


def built(b, param):
    d = param(2)
    if isinstance(d, PrivateParam):
        return build_private(builder, d=d)
    b.private = pyo.Block()
    b.private.d = d
    mirrored_rows(b, d)


def parent_and_child(b, param):
    b.d = param(TERMS)
    b.over = pyo.Var(bounds=WIDE)
    b.cover = pyo.Constraint(expr=b.over >= b.d[0])
    b.child = child = pyo.Block()
    child.over, child.under = pyo.Var(bounds=WIDE), pyo.Var(bounds=WIDE)
    child.cover = pyo.Constraint(expr=child.over >= sum(b.d.values()))
    child.cap = pyo.Constraint(expr=child.under <= b.d[0])


class Kind(NamedTuple):
    fill: Callable | None  # It may return another Block to use. None: its parent makes it.
    params: tuple = ("d",)
    recourse: tuple = ()
    exempt: tuple = ()
    pool: tuple = ()
    children: tuple = ()  # Blocks inside that are sites too, each named for its kind.
    picks: bool = False  # Its private values multiply the Vars `under`.
    needs_gdp: bool = False  # No solver takes it as it is, so only GDP's cycles have it.


KINDS = {
    "entries": Kind(entries),
    "sum in a row": Kind(sum_in_a_row),
    "sum in a bound": Kind(sum_in_a_bound),
    "group": Kind(group, params=("d", "e")),
    "stock": Kind(stock, recourse=("stock",)),
    "picking row": Kind(picking_row, picks=True),
    "pooled row": Kind(pooled_row, pool=("cap",), picks=True),
    "switched row": Kind(switched_row, picks=True),
    "disjunction": Kind(disjunction, picks=True, needs_gdp=True),
    "presolvable": Kind(presolvable),
    "exempt row": Kind(exempt_row, exempt=("same",)),
    "built": Kind(built, params=("private.d",)),
    "parent": Kind(parent_and_child, children=("child",)),
    "child": Kind(None, params=()),
}


@dataclass
class Note:
    """What the test knows of a Block. The twin's Block carries it, so copies carry it too."""

    label: int  # Whole copies of a model share it.
    kind: str | None = None
    erased_at: tuple | None = None  # Its place when its data was erased. None while it has data.
    edited: bool = True  # Since a release was last applied, or never released.
    scales: dict = field(
        default_factory=dict
    )  # By a Var's name: its private value over the twin's.
    is_transformed: bool = False


class Pair(NamedTuple):
    private: object
    twin: object

    @property
    def note(self):
        return self.twin.note

    @property
    def kind(self):
        return KINDS[self.note.kind]

    @property
    def place(self):
        root = self.twin
        while root.parent_block() is not None:
            root = root.parent_block()
        return root.note.label, "" if root is self.twin else self.twin.getname(True, None, root)

    def __str__(self):
        label, path = self.place
        return f"m{label}{path and '.'}{path}" + (f" ({self.note.kind})" if self.note.kind else "")

    def map(self, function):
        return Pair(*map(function, self))

    def find(self, name):
        return Pair(*(block.find_component(name) for block in self))

    def children(self):
        blocks = self.twin.component_objects(pyo.Block, descend_into=False)
        return [self.find(block.local_name) for block in blocks if hasattr(block, "note")]

    def sites(self):
        inside = [site for child in self.children() for site in child.sites()]
        return [self, *inside] if self.note.kind else inside

    def attach(self, part):
        """Names repeat between models, so that a moved site meets its namesakes."""
        name = next(f"b{i}" for i in itertools.count() if self.twin.component(f"b{i}") is None)
        for block, child in zip(self, part):
            block.add_component(name, child)

    def detach(self):
        for block in self:
            block.parent_block().del_component(block)


def own(block, ctype):
    return list(block.component_data_objects(ctype, descend_into=False))


def rows_of(block):
    return [row for row in own(block, pyo.Constraint) if row.active]


def is_sealed(site):
    return bool(site.kind.params) and site.note.erased_at is None


def declarations(model):
    """The options `recourse`, `exempt` and `pool` that the model's sites need."""
    found = {}
    for site, option in itertools.product(model.sites(), ("recourse", "exempt", "pool")):
        for name in getattr(site.kind, option):
            if (component := site.private.component(name)) is not None:
                found.setdefault(option, []).append(component)
    return found


# Checks. They read the private model's plan, and judge it on the twin.


def solves(block):
    results = pyo.SolverFactory("highs").solve(block, load_solutions=False)
    return pyo.check_optimal_termination(results)


def excesses(site):
    """For each of the twin's rows and bounds, a name and an expression that must not exceed 0."""
    rows = [row for row in rows_of(site.twin) if row.local_name not in site.kind.exempt]
    return excesses_of(rows, own(site.twin, pyo.Var))


def excesses_of(rows, variables=()):
    ranges = [(row, row.to_bounded_expression()) for row in rows]
    ranges += [(v, (v.lower, v, v.upper)) for v in variables]
    for component, (low, body, high) in ranges:
        if low is not None:
            yield component.local_name, low - body
        if high is not None:
            yield component.local_name, body - high


def may_lack_value(site, variable):
    """A solver skips a Var that no row needs. A transformation can leave such Vars."""
    used = (v for row in rows_of(site.twin) for v in identify_variables(row.body))
    is_idle = variable.parent_component().local_name == "idle"
    return is_idle or site.note.is_transformed or all(v is not variable for v in used)


def check_plan(site, promise):
    variables = own(site.twin, pyo.Var)
    plan = [v for v in variables if v.parent_component().local_name not in site.kind.recourse]
    for v in plan:
        value = site.private.find_component(v.local_name).value
        if value is None:
            require(may_lack_value(site, v), f"{promise}: {v.local_name} of {site} has no value")
            value = max(site.private.find_component(v.local_name).lb or 0, 0)
        v.set_value(value / site.note.scales.get(v.local_name, 1), skip_validation=True)
    if site.kind.recourse:
        settled = pyo.ConcreteModel()
        settled.site, settled.spare = site.twin.clone(), pyo.Var(bounds=(0, 1))
        settled.goal = pyo.Objective(expr=settled.spare)  # HiGHS solves no empty model.
        for v in plan:
            settled.site.find_component(v.local_name).fix()
        require(solves(settled), f"{promise}: no recourse meets the true rows of {site}")
        return
    for name, excess in excesses(site):
        amount = pyo.value(excess)
        require(amount <= TOLERANCE, f"{promise}: {name} of {site} is broken by {amount:.1f}")
    for choice in own(site.twin, Disjunction):
        amount = min(
            max(pyo.value(excess) for _, excess in excesses_of(rows_of(disjunct)))
            for disjunct in choice.disjuncts
        )
        require(
            amount <= TOLERANCE, f"{promise}: each Disjunct of {site} is broken by {amount:.1f}"
        )


def check_box(model, release, credit, pooled):
    """At the worst corner of the intervals, the plan may break a sum by one credit, and no more."""
    intervals = {}
    for site in model.sites():
        for name in site.kind.params:
            private, twin = site.find(name)
            intervals |= {id(twin[i]): release.interval(private[i]) for i in twin}
    for site in model.sites():
        for name, excess in () if site.kind.recourse else excesses(site):
            at_truth = worst = pyo.value(excess)
            weights = []
            for entry in identify_mutable_parameters(excess):
                truth = entry.value
                entry.value = truth + 1
                weight = pyo.value(excess) - at_truth
                entry.value = truth
                worst += max(weight * (end - truth) for end in intervals.get(id(entry), [truth]))
                weights.append(abs(weight))
            most = pooled if site.kind.picks else credit or pooled
            allowed = most * max(weights) if len(weights) > 1 else 0
            require(
                worst <= allowed + TOLERANCE,
                f"looser than one credit: {name} of {site} by {worst:.1f}, against {allowed:.1f}",
            )


def numbers_in(block):
    """The bounds of every row and Var, with a row's constant moved into its bounds."""
    found = {v.name: (v.lb, v.ub) for v in block.component_data_objects(pyo.Var)}
    for row in block.component_data_objects(pyo.Constraint, active=True):
        constant = generate_standard_repn(row.body).constant
        found[row.name] = [None if end is None else end - constant for end in (row.lb, row.ub)]
    return found


def is_close(first, second):
    return all(a == b or (None not in (a, b) and abs(a - b) < 1e-6) for a, b in zip(first, second))


def size_of(block):
    expressions = [c.expr for c in block.component_data_objects((pyo.Constraint, pyo.Expression))]
    for v in block.component_data_objects(pyo.Var):
        expressions += [v.lower, v.upper]
    return Counter(
        components=len(list(block.component_objects())),
        entries=sum(len(param) for param in block.component_objects(pyo.Param)),
        nodes=sum(sizeof_expression(e) for e in expressions if e is not None),
    )


@contextmanager
def objective(model):
    """Sites have no objective of their own, so that any of them can share a model."""
    signs = {"over": 1, "under": -1}
    model.private.goal = pyo.Objective(
        expr=sum(
            sign * v
            for site in model.sites()
            for v in own(site.private, pyo.Var)
            for start, sign in signs.items()
            if v.local_name.startswith(start)
        )
    )
    try:
        yield
    finally:
        model.private.del_component("goal")


def forget_plan(model):
    for v in model.private.component_data_objects(pyo.Var):
        if not v.fixed:
            v.set_value(None)


def solve_privately(model, **options):
    results = pyo.SolverFactory("private_rhs").solve(model, **options)
    require(pyo.check_optimal_termination(results), "no plan: the private_rhs solver found none")
    load_aggregated(model)


def load_aggregated(model):
    if model.component("_var_aggregator_info") is not None:
        pyo.TransformationFactory("contrib.aggregate_vars").update_variables(model)


def solve_with_highs(model):
    return pyo.check_optimal_termination(pyo.SolverFactory("highs").solve(model))


def solve_lp_file(path, model):
    with path.open("w") as stream:
        variables = LPWriter().write(model, stream).symbol_map.bySymbol
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    highs.run()
    for name, value in zip(highs.getLp().col_names_, highs.getSolution().col_value):
        if name in variables:
            variables[name].set_value(value, skip_validation=True)
    return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal


class Cycle:
    def __init__(self, seed, folder):
        self.seed, self.rng = seed, random.Random(seed)
        self.file = folder / f"{seed}.json"
        self.ledger = PrivacyBudget(1000, 0.1, ledger=folder / f"{seed}.db")
        self.budget = PrivacyBudget(1000, 0.1)
        self.series = PrivacyBudget(20, 1e-5, releases=STEPS_IN_A_CYCLE + 1)
        self.labels, self.log, self.counts = itertools.count(), [], Counter()
        self.names = {}  # By the id of a twin: the ledger's name for its model's latest draw.
        self.models = []
        self.dropped = []  # Kept alive, so that no outcome depends on the garbage collector.

    def say(self, *words):
        self.log[-1] += "".join(f" {word}" for word in words)

    def values(self, count, level):
        return {i: level * self.rng.uniform(0.9, 1.1) for i in range(count)}

    def terms(self):
        return {"epsilon": 2, "delta": 1e-6, "insecure_seed": self.rng.randrange(2**30)}

    def new_root(self):
        root = Pair(pyo.ConcreteModel(), pyo.ConcreteModel())
        root.twin.note = Note(next(self.labels))
        return root

    def new_site(self, kind, block_type=pyo.ConcreteModel):
        level, data = self.rng.choice(LEVELS), []

        def private_param(count, **declaration):
            data.append(self.values(count, level))
            return PrivateParam(
                range(count), initialize=data[-1], sensitivity=1, bounds=(0, 2000), **declaration
            )

        def plain_param(count, **_):
            return pyo.Param(range(count), initialize=data.pop(0), mutable=True)

        def make(param):
            block = block_type()
            other = KINDS[kind].fill(block, param)
            return block if other is None else other

        site = Pair(make(private_param), make(plain_param))
        site.twin.note = Note(next(self.labels), kind)
        for name in site.kind.children:
            site.twin.component(name).note = Note(next(self.labels), name)
        return site

    def new_model(self, *wanted):
        kinds = [name for name, kind in KINDS.items() if kind.fill and not kind.needs_gdp]
        if not wanted and self.rng.random() < 0.25:
            model = self.new_site(self.rng.choice(kinds))
        else:
            model = self.new_root()
            count = 1 if wanted else self.rng.choice((1, 2))
            for kind in (*wanted, *self.rng.choices(kinds, k=count)):
                model.attach(self.new_site(kind, functools.partial(pyo.Block, concrete=True)))
        self.counts.update(site.note.kind for site in model.sites())
        self.say(*model.sites())
        return self.add(model)

    def add(self, model):
        self.models.append(model)
        return model

    def drop(self, model):
        self.models = [other for other in self.models if other.twin is not model.twin]
        self.dropped.append(model)

    def pick_model(self, test=lambda model: True):
        model = self._pick([model for model in self.models if test(model)])
        self.say(model)
        return model

    def pick_site(self, test=lambda site: True):
        model, site = self._pick([(m, s) for m in self.models for s in m.sites() if test(s)])
        self.say(site)
        return model, site

    def pick_target(self, unless=None):
        """A model to put a Block in: one of those at hand, or an empty one."""
        target = self.rng.choice([None, *(m for m in self.models if m is not unless)])
        target = target or self.add(self.new_root())
        self.say("into", target)
        return target

    def _pick(self, candidates):
        if not candidates:
            raise NothingToPick
        return self.rng.choice(candidates)

    def give_data(self, site, factor=None):
        level = self.rng.choice(LEVELS)
        for name in site.kind.params:
            params = site.find(name)
            old = params.twin.extract_values()
            data = {i: factor * old[i] for i in old} if factor else self.values(len(old), level)
            for param in params:
                param.store_values(data)
        site.note.erased_at = None

    def attempt(self, model, action, budget=None, **options):
        """Whether the action was accepted. A refusal must change nothing."""
        model.private.privacy = budget = self.budget if budget is None else budget
        forget_plan(model)
        try:
            with objective(model):
                before = printed(model.private), budget.spent
                try:
                    action(model.private, **options)
                except PrivacyError as error:
                    self.say(f"[refused: {str(error)[:90]}]")
                    self.counts["refusal"] += 1
                    require(budget.spent == before[1], "a refusal spent budget")
                    require(printed(model.private) == before[0], "a refusal changed the model")
                    return False
        finally:
            del model.private.privacy
        return True

    def release(self, model, action=apply, **options):
        """Release or solve in some way. If that is accepted, check all that it promises."""
        had_data = any(map(is_sealed, model.sites()))
        if not self.attempt(model, action, **options):
            return False
        if had_data:
            self.names[id(model.twin)] = options.get("name")
        for site in model.sites():
            site.note.erased_at, site.note.edited = site.note.erased_at or site.place, False
        if action is solve_privately:
            for site in model.sites():
                check_plan(site, "unsafe plan from private_rhs")
        require(self.solve_plainly(model, "unsafe plan after applying"), "no plan: after applying")
        if any(site.kind.params for site in model.sites()) and not is_transformed(model):
            self.check_as_if_released_once(model)
        return True

    def check_edit(self, model):
        """Both solvers. The private one often gets a copy, so that edits can pile up."""
        self.solve_plainly(model, "unsafe plan after an edit")
        if has_data(model):
            return
        if self.rng.random() < 0.5:
            self.say("and solve")
            self.release(model, solve_privately)
            return
        self.dropped.append(copy := model.map(lambda block: block.clone()))
        if self.attempt(copy, solve_privately):
            for site in copy.sites():
                check_plan(site, "unsafe plan from private_rhs on a copy")

    def solve_plainly(self, model, promise, solve=solve_with_highs):
        """Whether a plain solver gives a plan. It must be safe in each site that is unedited."""
        forget_plan(model)
        with objective(model):
            try:
                if not solve(model.private):
                    return False
            except Exception:  # Any error keeps an unsafe plan from the user.
                return False
        load_aggregated(model.private)
        for site in model.sites():
            if not site.note.edited:
                check_plan(site, promise)
                self.counts["plan"] += 1
        return True

    def check_as_if_released_once(self, model):
        release = get_release(model.private)
        release.save(self.file)
        sums = json.loads(self.file.read_text()).get("sums", ())
        credit = max((c for part in sums for c in part["credits"]), default=0)
        pooled = max((TERMS * own for part in sums for own in part["pool_level"]), default=0)
        check_box(model, release, credit, pooled)
        numbers, size = numbers_in(model.private), size_of(model.private)
        with objective(model):
            apply(model.private, release=release)
        growth, now = size_of(model.private) - size, numbers_in(model.private)
        require(not growth, f"applying again grew the model: {dict(growth)}")
        require(now.keys() == numbers.keys(), "applying again changed the rows")
        moved = [name for name in now if not is_close(now[name], numbers[name])]
        require(not moved, f"applying again moved a bound: {moved}")

    def run(self, transformation=None):
        """Whether every model ended with a checked plan. A Fault lists the seed and the steps."""
        try:
            self.log.append("start with")
            return self.run_about(transformation) if transformation else self.run_all_steps()
        except Exception as error:
            cause = error if isinstance(error, Fault) else f"{type(error).__name__}: {error}"
            raise Fault("\n  ".join([str(cause), f"seed {self.seed}", *self.log])) from error

    def run_all_steps(self):
        first = self.new_model()
        if self.rng.random() < 0.85:
            self.say("and release")
            accepted = self.release(first, **self.terms(), **declarations(first))
            require(accepted, "a new model was refused")
        favourites = list(STEPS)[self.seed % 10 :: 10]  # So that a short run has every step.
        while len(self.log) <= STEPS_IN_A_CYCLE:
            self.step(STEPS | {step: STEPS[step] + 10 for step in favourites})
        return all([self.finish(model) for model in self.models])  # noqa: C419

    def run_about(self, name):
        model = self.new_model(self.rng.choice(TRANSFORMATIONS[name].kinds))
        accepted = self.attempt(model, apply, **self.terms(), **declarations(model))
        require(accepted, "a new model was refused")
        for site in model.sites():
            site.note.erased_at, site.note.edited = site.place, False
        return self.transform(model, name)

    def transform(self, model, name):
        """Whether a plain solver then gave a plan. The model takes one more step, and no more.

        Numbers that stand for private values cannot follow new data or a move: see docs/rows.md.
        """
        self.log.append(name)
        self.counts[name] += 1
        with objective(model):
            TRANSFORMATIONS[name].apply(name, model, self.rng)
        for site in model.sites():
            site.note.is_transformed = True
        has_plan = self.solve_plainly(model, "unsafe plan after a transformation")
        self.check_edit(model)
        others, self.models, length = self.models, [model], len(self.log)
        while len(self.log) == length:
            self.step(STEPS_AFTER_A_TRANSFORMATION)
        self.dropped += self.models
        self.models = others
        return has_plan

    def step(self, steps):
        (step,) = self.rng.choices(list(steps), list(steps.values()))
        self.log.append(step.__name__)
        try:
            step(self)
        except NothingToPick:
            self.log.pop()
            return
        self.counts[step.__name__] += 1
        for model in [model for model in self.models if not model.sites()]:
            self.drop(model)
        while len(self.models) > MOST_MODELS:
            self.drop(self.rng.choice(self.models[:-1]))
        if not self.models:
            self.new_model()
        for model in self.models:
            self.solve_plainly(model, "unsafe plan from an unedited Block")

    def finish(self, model):
        self.log.append(f"finish {model}")
        return self.release(model, solve_privately, **self.terms(), **declarations(model))


# Steps. Each takes the Cycle, and picks what it works on before it changes anything.


class NothingToPick(Exception):
    """The step has nothing to work on, so the cycle takes another."""


def has_data(model):
    return any(map(is_sealed, model.sites()))


def is_transformed(model):
    return any(site.note.is_transformed for site in model.sites())


def is_inside(site):
    return site.twin.parent_block() is not None


def has_moved(site):
    return bool(site.kind.params) and site.note.erased_at not in (None, site.place)


def apply_own_release(model, **options):
    apply(model, release=get_release(model), **options)


def release_afresh(c):
    model = c.pick_model(has_data)
    c.release(model, **c.terms(), **declarations(model))


def release_with_plan(c):
    model = c.pick_model(has_data)
    options = declarations(model)
    recourse = set(map(id, options.pop("recourse", ())))
    plan = [v for v in model.private.component_objects(pyo.Var) if id(v) not in recourse]
    c.release(model, **c.terms(), **options, plan=plan)


def release_in_series(c):
    model, seed = c.pick_model(has_data), c.terms()["insecure_seed"]
    left = c.series.releases_left
    drew = c.release(model, budget=c.series, insecure_seed=seed, **declarations(model))
    require(c.series.releases_left == left - drew, "a draw did not take one turn")


def release_by_name(c):
    model = c.pick_model(lambda m: has_data(m) or c.names.get(id(m.twin)))
    name = f"step {len(c.log)}" if has_data(model) else c.names[id(model.twin)]
    c.release(model, budget=c.ledger, name=name, **c.terms(), **declarations(model))


def release_by_file(c):
    model = c.pick_model()

    def save_and_apply(private, **options):
        source = private
        if has_data(model):
            transformation = pyo.TransformationFactory("core.private_rhs")
            del private.privacy  # The draw is for a copy, and stays paid for after a refusal.
            try:
                source = transformation.create_using(private, **c.terms(), **options)
            finally:
                private.privacy = c.budget
        get_release(source).save(c.file)
        apply(private, release=Release.load(c.file), **options)

    c.release(model, save_and_apply, **declarations(model))


def release_again(c):
    c.release(c.pick_model(lambda model: not has_data(model)), apply_own_release)


def release_by_solver(c):
    model = c.pick_model()
    options = c.terms() | declarations(model) if has_data(model) else {}
    c.release(model, solve_privately, **options)


def start_another_model(c):
    model = c.new_model()
    c.release(model, **c.terms(), **declarations(model))


def clone_model(c):
    c.add(c.pick_model().map(lambda block: block.clone()))


def pickle_model(c):
    model = c.pick_model()
    c.drop(model)
    c.add(model.map(lambda block: pickle.loads(pickle.dumps(block))))
    if not all(site.kind.fill for site in model.sites()):
        gc.collect()  # A child's pickle can hold a copy of its old parent, which nothing keeps.


def nest(c, put):
    model, root = c.pick_model(), c.new_root()
    c.say("in", root)
    for outer, inner in zip(root, model):
        put(outer, inner)
        if outer.b0 is not inner and hasattr(outer.b0, "solutions"):
            # Pyomo transfers this with a weak reference to the emptied model, which breaks pickle.
            del outer.b0.solutions
    c.drop(model)
    c.add(root)


def nest_by_assignment(c):
    nest(c, lambda outer, inner: outer.add_component("b0", inner))


def nest_by_transfer(c):
    def put(outer, inner):
        outer.b0 = pyo.Block()
        outer.b0.transfer_attributes_from(inner)

    nest(c, put)


def hand_over(held, block):
    return held.pop()


def nest_by_rule(c):
    def put(outer, inner):
        outer.b0 = pyo.Block(rule=functools.partial(hand_over, [inner]))

    nest(c, put)


def clone_block(c):
    copy = c.pick_site()[1].map(lambda block: block.clone())
    c.pick_target().attach(copy)


def move_block(c):
    model, site = c.pick_site(is_inside)
    target = c.pick_target(unless=model)
    site.detach()
    target.attach(site)


def take_block_out(c):
    _, site = c.pick_site(is_inside)
    site.detach()
    c.say("as", c.add(site))


def delete_block(c):
    _, site = c.pick_site(is_inside)
    site.detach()
    c.dropped.append(site)


def new_data(c):
    model, site = c.pick_site(lambda site: site.kind.params)
    for other in model.sites():
        if other.twin is site.twin or other.note.kind == site.note.kind == "group":
            c.give_data(other)
    if c.rng.random() < 0.6:
        c.say("and release")
        c.release(model, **c.terms(), **declarations(model))


def revise_data_and_reuse_release(c):
    model = c.pick_model(lambda model: not has_data(model))
    try:
        old = {"release": get_release(model.private)}
    except PrivacyError:
        raise NothingToPick from None
    if name := c.names.get(id(model.twin)):
        old = {"name": name, "budget": c.ledger, **c.terms()}
    factor = c.rng.choice((0.97, 1.03))
    c.say("times", factor, "by", next(iter(old)))
    for site in model.sites():
        c.give_data(site, factor)
    c.release(model, **old, **declarations(model))


def add_row(c):
    _, site = c.pick_site(lambda site: site.kind.params)
    side, count = c.rng.choice(("over", "under")), c.rng.choice((1, TERMS))
    c.say(side, "up to", count, "entries")
    name = f"{side}_{len(c.log)}"
    for block, d in zip(site, site.find(site.kind.params[0])):
        v, total = pyo.Var(bounds=WIDE), sum(list(d.values())[:count])
        block.add_component(name, v)
        row = pyo.Constraint(expr=v >= total if side == "over" else v <= total)
        block.add_component(f"row_{name}", row)
    site.note.edited = True


def edit_expression(c):
    _, site = c.pick_site(lambda site: site.twin.component("named") is not None)
    factor = c.rng.choice((0.5, 2, -1))
    c.say("to", factor, "times the sum")
    for block in site:
        block.named.set_value(factor * sum(block.d.values()))
    site.note.edited = True


def pick_row(c, test):
    """A row that is in force on both sides."""

    def rows(site):
        pairs = (site.find(row.local_name) for row in rows_of(site.twin))
        return [row for row in pairs if row.private.active and test(site, row.twin)]

    model, site = c.pick_site(rows)
    name = c.rng.choice(sorted({row.twin.parent_component().local_name for row in rows(site)}))
    c.say(name)
    return model, site, [r for r in rows(site) if r.twin.parent_component().local_name == name]


def add_column(c, site, rows, weight):
    name = f"under_{len(c.log)}"
    for side, block in enumerate(site):
        block.add_component(name, column := pyo.Var(bounds=(0, 1)))
        for row in (pair[side] for pair in rows):
            body = row.body + weight * column
            row.set_value(body == row.upper if row.equality else (row.lower, body, row.upper))


def edit_body(c):
    def can_be_edited(site, row):
        # Preprocessing may turn a row round, and scaling changes its unit.
        is_alike = not site.note.is_transformed or (row.local_name == "cap" and site.kind.picks)
        return is_alike and not site.note.scales and row.local_name not in PRESOLVED

    model, site, rows = pick_row(c, can_be_edited)
    add_column(c, site, rows, -0.5 if rows[0].twin.equality else c.rng.choice((-50, 50)))
    site.note.edited |= rows[0].twin.parent_component().local_name != "one"
    c.check_edit(model)


def change_implying_row(c):
    model, site, rows = pick_row(c, lambda _, row: row.parent_component().local_name == "one")
    if site.note.scales or c.rng.random() < 0.5:
        c.say("by the bounds of its other Vars")
        for block in site:
            block.rest.setlb(None)
    else:
        add_column(c, site, rows, -30)
    c.check_edit(model)


def drop_row(c):
    def can_be_dropped(site, row):  # The model must stay bounded.
        return not (site.kind.picks and row.local_name == "cap")

    model, site, rows = pick_row(c, can_be_dropped)
    how = c.rng.choice(("deactivate", "deactivate one", "delete"))
    c.say(how)
    for block, row in zip(site, rows[0]):
        if how == "delete":
            c.dropped.append(row.parent_component())
            block.del_component(row.parent_component())
        else:
            (row if how == "deactivate one" else row.parent_component()).deactivate()
    c.check_edit(model)


def change_bound(c):
    model, site = c.pick_site(lambda site: site.kind.picks or site.kind.recourse)
    name = "under" if site.kind.picks else c.rng.choice(("over", "stock"))
    bound = c.rng.choice((0.5, 30, 30) if site.kind.picks else (4000, 2e4))
    c.say(name, "up to", bound)
    for private, twin in zip(*(variable.values() for variable in site.find(name))):
        private.setub(bound * site.note.scales.get(twin.local_name, 1))
        twin.setub(bound)
    site.note.edited |= name in site.kind.recourse
    c.check_edit(model)


def change_domain(c):
    model, site = c.pick_site(lambda site: site.kind.picks and not site.note.scales)
    name, domain = "under", c.rng.choice((pyo.NonNegativeReals, pyo.UnitInterval))
    if site.twin.component("open") is not None and c.rng.random() < 0.6:
        name, domain = "open", c.rng.choice((pyo.UnitInterval, pyo.NonNegativeIntegers))
    c.say(name, "in", domain)
    for variable in site.find(name):
        variable.domain = domain
    c.check_edit(model)


def write_lp_file(c):
    model = c.pick_model()
    solve = functools.partial(solve_lp_file, c.file.with_suffix(".lp"))
    c.counts["plan from a file"] += c.solve_plainly(model, "unsafe plan from an LP file", solve)
    c.check_edit(model)


def transform_a_copy(c):
    def is_ready(model):
        sites = model.sites()
        is_whole = all(site.kind.fill for site in sites)
        return is_whole and not has_data(model) and not any(site.note.edited for site in sites)

    model = c.pick_model(is_ready)
    name = c.rng.choice([name for name in TRANSFORMATIONS if not name.startswith("gdp")])
    c.transform(model.map(lambda block: block.clone()), name)


def lookalike(c, model):
    """A model with the same sites under the same names, and with data of its own."""
    kind = model.note.kind
    copy = c.new_site(kind) if kind and model.kind.fill else c.new_root()
    for child in model.children():
        name = child.twin.local_name
        if copy.twin.component(name) is None:
            for block, part in zip(copy, lookalike(c, child)):
                block.add_component(name, part)
    return copy


def offer_a_strangers_release(c):
    """Only to a moved Block: one that stayed in place takes any release that fits, by design."""
    model, site = c.pick_site(has_moved)
    stranger = lookalike(c, model)
    with objective(stranger):
        release = apply(stranger.private, **c.terms(), **declarations(stranger))
    accepted = c.attempt(model, apply, release=release, **declarations(model))
    require(not accepted, f"a stranger's release was accepted: by {site}")


STEPS = {  # Each with its weight, which is high for a step that seldom has something to work on.
    release_afresh: 8,
    release_with_plan: 12,
    release_in_series: 10,
    release_by_name: 10,
    release_by_file: 2,
    release_again: 3,
    release_by_solver: 3,
    start_another_model: 1,
    clone_model: 1,
    pickle_model: 2,
    nest_by_assignment: 1,
    nest_by_transfer: 1,
    nest_by_rule: 1,
    clone_block: 3,
    move_block: 3,
    take_block_out: 2,
    delete_block: 1,
    new_data: 4,
    revise_data_and_reuse_release: 2,
    add_row: 2,
    edit_expression: 3,
    offer_a_strangers_release: 2,
    edit_body: 3,
    change_implying_row: 10,
    drop_row: 2,
    change_bound: 3,
    change_domain: 3,
    write_lp_file: 1,
    transform_a_copy: 2,
}
STEPS_AFTER_A_TRANSFORMATION = {
    edit_body: 2,
    change_implying_row: 4,
    change_bound: 4,
    change_domain: 2,
    write_lp_file: 1,
    release_again: 1,
}


# Transformations. The twin keeps the rows as they were written, and follows only a relaxation.


def reformulate(name, model, rng, **options):
    pyo.TransformationFactory(name).apply_to(model.private, **options)


def relax(name, model, rng):
    for block in model:
        pyo.TransformationFactory(name).apply_to(block)


def strip_bounds(name, model, rng):
    """Its Vars then get wide bounds back, since a model with no plan would check nothing."""
    for block in model:
        pyo.TransformationFactory(name).apply_to(block, strip_domains=False)
    for site in model.sites():
        for v in own(site.twin, pyo.Var):
            for each in site.find(v.local_name):
                each.bounds = (0, 30 if site.kind.picks and v.index() is not None else 1e5)
        site.note.edited |= bool(site.kind.recourse)


def tighten(name, model, rng):
    fbbt(model.private)


def scale(name, model, rng):
    model.private.scaling_factor = factors = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for site in model.sites():
        factor = rng.choice((0.1, 10))
        for v in own(site.private, pyo.Var):
            if v.is_continuous():
                factors[v] = site.note.scales[v.local_name] = factor
        for row in rows_of(site.private):
            factors[row] = 0.5
    reformulate(name, model, rng, rename=False)


def fix_integers(name, model, rng):
    solve_with_highs(model.private)
    reformulate(name, model, rng)


def choose_disjuncts(name, model, rng):
    for choice in model.private.component_data_objects(Disjunction):
        chosen = rng.choice(choice.disjuncts)
        for disjunct in choice.disjuncts:
            disjunct.indicator_var.set_value(disjunct is chosen)
    reformulate(name, model, rng)


def then_big_m(name, model, rng, **options):
    """For those that leave Disjuncts behind."""
    reformulate(name, model, rng, **options)
    reformulate("gdp.bigm", model, rng)


def multiple_big_m(name, model, rng):
    """Pyomo's shortcut for a row with one Var is wrong where its coefficient is negative."""
    highs = pyo.SolverFactory("highs")
    serial = {"threads": 1} if "threads" in pyo.TransformationFactory(name).CONFIG else {}
    reformulate(name, model, rng, solver=highs, reduce_bound_constraints=False, **serial)


class Transformation(NamedTuple):
    apply: Callable = reformulate
    kinds: tuple = ("presolvable",)  # Its own cycle has one of these, which gives it work to do.


PRESOLVED = ("equal", "follow", "none", "trivial")
POOLED = ("picking row", "pooled row", "switched row")
GDP = ("disjunction",)
TRANSFORMATIONS = {
    "fbbt": Transformation(tighten, (*POOLED, "stock")),
    "contrib.aggregate_vars": Transformation(),
    "contrib.constraints_to_var_bounds": Transformation(kinds=("entries", "sum in a row")),
    "contrib.deactivate_trivial_constraints": Transformation(),
    "contrib.detect_fixed_vars": Transformation(),
    "contrib.induced_linearity": Transformation(),
    "contrib.init_vars_midpoint": Transformation(kinds=("sum in a bound",)),
    "contrib.init_vars_zero": Transformation(kinds=("sum in a bound",)),
    "contrib.integer_to_binary": Transformation(),
    "contrib.propagate_eq_var_bounds": Transformation(),
    "contrib.propagate_fixed_vars": Transformation(),
    "contrib.propagate_zero_sum": Transformation(),
    "contrib.remove_zero_terms": Transformation(kinds=("stock", *POOLED)),
    "contrib.strip_var_bounds": Transformation(strip_bounds, POOLED),
    "core.tighten_constraints_from_vars": Transformation(kinds=(*POOLED, "stock")),
    "core.fix_integer_vars": Transformation(fix_integers, ("switched row",)),
    "core.relax_integer_vars": Transformation(relax, ("switched row",)),
    "core.scale_model": Transformation(scale, (*POOLED, "stock", "sum in a bound")),
    "gdp.bigm": Transformation(kinds=GDP),
    "gdp.hull": Transformation(kinds=GDP),
    "gdp.mbigm": Transformation(multiple_big_m, GDP),
    "gdp.bound_pretransformation": Transformation(then_big_m, GDP),
    "gdp.partition_disjuncts": Transformation(functools.partial(then_big_m, num_partitions=2), GDP),
    "gdp.between_steps": Transformation(functools.partial(reformulate, num_partitions=2), GDP),
    "gdp.fix_disjuncts": Transformation(choose_disjuncts, GDP),
    "gdp.transform_current_disjunctive_state": Transformation(choose_disjuncts, GDP),
}
