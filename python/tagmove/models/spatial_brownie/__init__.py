"""The spatial Brownie model with instantaneous rates."""

from tagmove.models.spatial_brownie.inputs import diffusion_prior, magnet_efficiency
from tagmove.models.spatial_brownie.model import SpatialBrownie

__all__ = ["SpatialBrownie", "diffusion_prior", "magnet_efficiency"]
