"""Transport by remapping cells along one axis after another, with diffusion and growth split off."""

from ot_firedrake.discretisations.characteristics.remap.splitting import SplitTransport

__all__ = ["SplitTransport"]
