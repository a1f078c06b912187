"""Spawning-site dynamics under diffusion or "go with the older fish" (MacCall et al. 2018). Nothing is fitted."""

from tagmove.metapopulation.experiments import equilibrium, habitats, invasion, recovery, trajectory
from tagmove.metapopulation.reference import reference_points

__all__ = ["equilibrium", "habitats", "invasion", "recovery", "reference_points", "trajectory"]
