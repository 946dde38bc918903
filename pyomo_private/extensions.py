"""The features that can take part in a release, in the order in which the core calls them."""

from pyomo_private.builders.extension import BuilderExtension
from pyomo_private.checks.cautions import Cautions
from pyomo_private.checks.reformulations import Reformulations
from pyomo_private.core.extension import Extension
from pyomo_private.records.extension import RecordsExtension
from pyomo_private.recourse.extension import RecourseExtension
from pyomo_private.sums.extension import SumsExtension

EXTENSIONS: tuple[type[Extension], ...] = (
    BuilderExtension,
    Reformulations,
    SumsExtension,
    RecourseExtension,  # After sums, since it asks for bounds on sums of its own.
    RecordsExtension,
    Cautions,
)
