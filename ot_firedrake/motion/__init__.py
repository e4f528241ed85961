"""Particle paths, warping and Jacobians, in NumPy. Nothing here needs Firedrake."""
