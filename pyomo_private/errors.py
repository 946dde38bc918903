"""The package's errors. A message names the component, the cause and the fix, never a value."""


class PrivacyError(ValueError):
    """A promise cannot be kept, or the input is not usable."""


class BudgetError(PrivacyError):
    """The release would spend more than the budget holds."""
