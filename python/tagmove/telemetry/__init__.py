"""From acoustic detections to encounter histories: by time (Bishop & Bernard 2021), or along a river."""

from tagmove.telemetry.analyses import alternation, covariate_effects, mortality, tagging_effect
from tagmove.telemetry.cumulative import cumulative_survival
from tagmove.telemetry.preparation import prepare
from tagmove.telemetry.rivers import River, river
from tagmove.telemetry.routing import routes
from tagmove.telemetry.study import Study

__all__ = [
    "River",
    "Study",
    "alternation",
    "covariate_effects",
    "cumulative_survival",
    "mortality",
    "prepare",
    "river",
    "routes",
    "tagging_effect",
]
