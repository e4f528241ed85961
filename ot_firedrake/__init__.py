"""Image morphing and optical flow by PDE-constrained optimal transport, on Firedrake and PETSc."""

__version__ = "0.1.0"
