"""The spatial Brownie model with instantaneous rates."""

from tagmove.models.spatial_brownie.model import SpatialBrownie
from tagmove.models.spatial_brownie.thesis_inputs import diffusion_prior, magnet_efficiency

__all__ = ["SpatialBrownie", "diffusion_prior", "magnet_efficiency"]
