"""From acoustic detections to encounter histories and directional priors (Bishop & Bernard 2021)."""

from tagmove.telemetry.analyses import alternation, covariate_effects, mortality, tagging_effect
from tagmove.telemetry.preparation import prepare
from tagmove.telemetry.study import Study

__all__ = ["Study", "alternation", "covariate_effects", "mortality", "prepare", "tagging_effect"]
