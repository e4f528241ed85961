"""The slab interface, and what is built on it for all slabs at once: sweeps and the optimality system."""
