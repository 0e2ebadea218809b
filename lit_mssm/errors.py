"""Failures that the user can act on. The command line prints them without a traceback."""


class LitMssmError(Exception):
    """Base of every error whose message is written for the user."""


class InputError(LitMssmError, ValueError):
    """The data, a setting, a model definition or a saved run cannot be used as it is."""


class FitError(LitMssmError, RuntimeError):
    """Training could not continue."""


class FitWarning(UserWarning):
    """A result exists but should be read with care."""
