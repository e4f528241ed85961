"""Particle paths, warping and Jacobians, for images and volumes. Nothing here needs Firedrake, PETSc or MPI.

Arrays are (y, x) or (z, y, x), and the last axis of a vector or a point is (x, y) or (x, y, z), in pixels. Beyond the
edge, velocities and images wrap around if ``periodic``, and otherwise keep their edge values.
"""
