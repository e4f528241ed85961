"""PETSc's matrices and solvers, acting on NumPy arrays."""
