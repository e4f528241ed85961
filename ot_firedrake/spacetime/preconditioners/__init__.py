"""Python preconditioner contexts for the optimality system, for use through ``pc_python_type``."""
