"""Study design and calibration: simulate data, refit, and score the estimates."""

from tagmove.studies.menhaden import menhaden_scenarios
from tagmove.studies.results import Results
from tagmove.studies.running import load, run
from tagmove.studies.scenario import Scenario

__all__ = ["Results", "Scenario", "load", "menhaden_scenarios", "run"]
