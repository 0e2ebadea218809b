"""Failures that the user can act on. The command line prints them without a traceback."""


class LitMssmError(Exception):
    """Base of every error whose message is written for the user."""


class InputError(LitMssmError, ValueError):
    """The data, a setting, a model definition or a saved run cannot be used as it is."""


class FitError(LitMssmError, RuntimeError):
    """Training could not continue."""


class FitWarning(UserWarning):
    """A result exists but should be read with care."""


class Interrupted(LitMssmError):
    """A signal stopped the run, after a checkpoint was saved."""

    def __init__(self, signal_number: int) -> None:
        super().__init__("stopped by a signal; the same command resumes the run")
        self.signal_number = signal_number


class AlreadyFinished(InputError):
    """The run folder holds the run that was asked for, complete."""
