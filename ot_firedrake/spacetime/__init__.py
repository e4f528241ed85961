"""What is built on the slab interface for all slabs at once: sweeps and the optimality system."""
