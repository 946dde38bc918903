"""The package's errors. A message names the component, the cause and the fix, never a value."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any


class PrivacyError(ValueError):
    """A promise cannot be kept, or the input is not usable."""


class BudgetError(PrivacyError):
    """The release would spend more than the budget holds."""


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


FOR_THE_HOLDER = "This depends on the true values, and is for the data's holder only."


def optional_module(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise PrivacyError(f"This needs {package}. Run: pip install {package}") from error
