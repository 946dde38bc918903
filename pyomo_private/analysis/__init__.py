"""What privacy will cost. Nothing here spends budget or changes the caller's model.

`settle`, `violations` and `tradeoff` read true values, and their results are NOT PRIVATE.
The others use public and released facts only, so their answers may be published.
Start at previews.py. The paper's bound on the loss is in loss.py.
"""

from pyomo_private.analysis.condition import condition_number
from pyomo_private.analysis.feasibility import always_feasible
from pyomo_private.analysis.loss import loss_bound, minimum_shift
from pyomo_private.analysis.previews import preview
from pyomo_private.analysis.true_optimum import certify_loss
from pyomo_private.copies.reports import for_reports
from pyomo_private.diagnosis.diagnose import diagnose
from pyomo_private.holder.settle import settle, violations
from pyomo_private.holder.tradeoff import tradeoff

__all__ = [
    "always_feasible",
    "certify_loss",
    "condition_number",
    "diagnose",
    "for_reports",
    "loss_bound",
    "minimum_shift",
    "preview",
    "settle",
    "tradeoff",
    "violations",
]
