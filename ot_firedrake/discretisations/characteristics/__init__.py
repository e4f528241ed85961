"""Transport by following paths, for any Courant number."""
