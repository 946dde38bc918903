"""The package's errors. A message names the component, the cause and the fix, never a value."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any


class PrivacyError(ValueError):
    """A refusal: a promise cannot be kept, or the input is not usable. It is a `ValueError`.

    The message names the component, the cause and the fix. It never shows a true value.

    An error that comes after the budget is spent, as when a release leaves no room for recourse,
    has the release that you paid for as its `release` attribute.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> try:
        ...     pyo.value(m.patients)
        ... except PrivacyError:
        ...     print("A true value cannot be read.")
        A true value cannot be read.
    """


class BudgetError(PrivacyError):
    """The `PrivacyError` for a release that would spend more than its `PrivacyBudget` has left.

    Examples:
        With the model in `help(pyomo_private)`:

        >>> m.budget = PrivacyBudget(epsilon=1, delta=1e-6)
        >>> try:
        ...     private_rhs.apply_to(m, epsilon=2, delta=1e-6)
        ... except BudgetError:
        ...     print(m.budget.spent)
        (0.0, 0.0)
    """


class EqualityError(PrivacyError):
    """A private value is in an equality. Tools that have no `exempt=` show `use` alone."""

    use: str


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Put the component's name in front of a refusal that was raised without knowing it."""
    try:
        yield
    except PrivacyError as error:
        error.args = (f"{subject}: {error}",)
        raise


def called(model_name: str) -> str:
    """What follows "the model" in a message. Pyomo calls a model with no name "unknown"."""
    return "" if model_name == "unknown" else f" '{model_name}'"


FOR_THE_HOLDER = "This depends on the true values, and is for the data's holder only."
EDIT_THE_ORIGINAL = (
    "Build the model again as you wrote it, make your changes there, and apply "
    "release=get_release(model) with the release of this one, which spends nothing. Do any "
    "reformulation last."
)


def optional_module(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise PrivacyError(f"This needs {package}. Run: pip install {package}") from error
