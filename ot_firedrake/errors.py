"""The errors and warnings that the package raises on purpose."""


class InputError(ValueError):
    """Bad images or options. The message is one line that names the cause."""


class ConvergenceWarning(UserWarning):
    """A solve stopped before it met its tolerance; the result holds the best iterate."""


class FitWarning(UserWarning):
    """A solve converged, but its answer is in doubt. The message gives the likely cause, and what to try."""


class FoldWarning(UserWarning):
    """The flow map is not one-to-one: its Jacobian determinant is not positive everywhere."""
