"""CvxpyLayer's settings for its solvers. We take them, so that a script runs, and say that they have no effect."""

import warnings
from collections.abc import Sequence

_INSTEAD = {
    "solver": "make_layer's name chooses the solver",
    "solver_args": "make_layer's tol sets the accuracy",
    "verbose": "layer.info says how a solve went",
}


def given_settings(**settings: object) -> list[str]:
    """The names of those that ask for something."""
    return [name for name, value in settings.items() if value]


def warn_of_settings(names: Sequence[str]) -> None:
    if names:
        causes = (f"{name} has no effect, since {_INSTEAD[name]}" for name in names)
        warnings.warn(f"In a layerbench layer, {'; '.join(causes)}", stacklevel=3)
