"""What the package asks of the machine: Firedrake, MPI, a compiler, signals and a terminal."""
