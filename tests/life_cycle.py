"""Random life cycles, done to private models and to plain twins that hold the true data.

A *site* is a Block of one of the KINDS. Each of the STEPS does the same to a model and its twin,
and every plan is then checked on the twin. To cover a new feature, add a kind or a step.
`Cycle(seed, folder).run()` repeats one cycle.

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
from dataclasses import dataclass
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_mutable_parameters, sizeof_expression
from pyomo.repn import generate_standard_repn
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
    """Its Vars are bounded only by another row."""
    b.d = param(TERMS)
    b.under, b.rest = (pyo.Var(range(TERMS), bounds=(0, None)) for _ in range(2))
    b.one = pyo.Constraint(range(TERMS), rule={i: b.under[i] + b.rest[i] == 1 for i in b.d})
    b.cap = pyo.Constraint(expr=sum(b.d[i] * b.under[i] for i in b.d) <= 15 * LEVELS[1])


def pooled_row(b, param):
    b.d = param(TERMS)
    b.under, b.room = pyo.Var(range(TERMS), bounds=(0, 1)), pyo.Var(bounds=(0, 15 * LEVELS[1]))
    b.cap = pyo.Constraint(expr=sum(b.d[i] * b.under[i] for i in b.d) <= b.room)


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


KINDS = {
    "entries": Kind(entries),
    "sum in a row": Kind(sum_in_a_row),
    "sum in a bound": Kind(sum_in_a_bound),
    "group": Kind(group, params=("d", "e")),
    "stock": Kind(stock, recourse=("stock",)),
    "picking row": Kind(picking_row),
    "pooled row": Kind(pooled_row, pool=("cap",)),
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


def is_sealed(site):
    return bool(site.kind.params) and site.note.erased_at is None


def declarations(model):
    """The options `recourse`, `exempt` and `pool` that the model's sites need."""
    found = {}
    for site, option in itertools.product(model.sites(), ("recourse", "exempt", "pool")):
        for name in getattr(site.kind, option):
            found.setdefault(option, []).append(site.private.component(name))
    return found


# Checks. They read the private model's plan, and judge it on the twin.


def solves(block):
    results = pyo.SolverFactory("highs").solve(block, load_solutions=False)
    return pyo.check_optimal_termination(results)


def excesses(site):
    """For each of the twin's rows and bounds, a name and an expression that must not exceed 0."""
    rows = own(site.twin, pyo.Constraint)
    ranges = [(c, c.to_bounded_expression()) for c in rows if c.local_name not in site.kind.exempt]
    ranges += [(v, (v.lower, v, v.upper)) for v in own(site.twin, pyo.Var)]
    for component, (low, body, high) in ranges:
        if low is not None:
            yield component.local_name, low - body
        if high is not None:
            yield component.local_name, body - high


def check_plan(site, promise):
    variables = own(site.twin, pyo.Var)
    plan = [v for v in variables if v.parent_component().local_name not in site.kind.recourse]
    for v in plan:
        value = site.private.find_component(v.local_name).value
        require(value is not None, f"{promise}: {v.local_name} of {site} has no value")
        v.set_value(value, skip_validation=True)
    if site.kind.recourse:
        settled = pyo.ConcreteModel()
        settled.site, settled.goal = site.twin.clone(), pyo.Objective(expr=0)
        for v in plan:
            settled.site.find_component(v.local_name).fix()
        require(solves(settled), f"{promise}: no recourse meets the true rows of {site}")
        return
    for name, excess in excesses(site):
        amount = pyo.value(excess)
        require(amount <= TOLERANCE, f"{promise}: {name} of {site} is broken by {amount:.1f}")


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
            most = pooled if site.kind.fill in (picking_row, pooled_row) else credit or pooled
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

    def new_model(self):
        kinds = [name for name, kind in KINDS.items() if kind.fill]
        if self.rng.random() < 0.25:
            model = self.new_site(self.rng.choice(kinds))
        else:
            model = self.new_root()
            for kind in self.rng.choices(kinds, k=self.rng.choice((1, 2))):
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
        if any(site.kind.params for site in model.sites()):
            self.check_as_if_released_once(model)
        return True

    def solve_plainly(self, model, promise):
        """Whether a plain solver gives a plan. It must be safe in each site that is unedited."""
        forget_plan(model)
        with objective(model):
            try:
                results = pyo.SolverFactory("highs").solve(model.private)
            except Exception:  # Any error keeps an unsafe plan from the user.
                return False
        if not pyo.check_optimal_termination(results):
            return False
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

    def run(self):
        """Whether every model ended with a checked plan. A Fault lists the seed and the steps."""
        try:
            self.log.append("start with")
            first = self.new_model()
            if self.rng.random() < 0.85:
                self.say("and release")
                accepted = self.release(first, **self.terms(), **declarations(first))
                require(accepted, "a new model was refused")
            while len(self.log) <= STEPS_IN_A_CYCLE:
                self.step()
            return all([self.finish(model) for model in self.models])  # noqa: C419
        except Exception as error:
            cause = error if isinstance(error, Fault) else f"{type(error).__name__}: {error}"
            raise Fault("\n  ".join([str(cause), f"seed {self.seed}", *self.log])) from error

    def step(self):
        (step,) = self.rng.choices(list(STEPS), list(STEPS.values()))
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


STEPS = {  # Each with its weight.
    release_afresh: 2,
    release_with_plan: 1,
    release_in_series: 2,
    release_by_name: 4,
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
}
