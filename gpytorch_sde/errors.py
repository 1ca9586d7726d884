"""Exceptions and warning classes."""


class SDEError(Exception):
    """Base class of every error that this package raises on purpose."""


class InputError(SDEError, ValueError):
    """Data, a file or an option cannot be used. The message names the cause."""


class MissingExtraError(SDEError, ImportError):
    """An optional dependency is absent. The message names the extra that installs it."""


class SDEWarning(UserWarning):
    """Base class of every warning of this package."""


class FallbackWarning(SDEWarning):
    """A computation went dense, stochastic or otherwise slow. The message names the cure."""


class PrecisionWarning(SDEWarning):
    """The inputs do not hold enough digits for the result to be trusted."""


class FitWarning(SDEWarning):
    """A fit finished, but something about it needs a look."""
