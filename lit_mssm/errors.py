"""Failures that the user can act on. The command line prints them without a traceback."""


class LitMssmError(Exception):
    """Base of every error whose message is written for the user.

    >>> issubclass(InputError, LitMssmError), issubclass(FitError, LitMssmError)
    (True, True)
    """

    on_every_rank = False  # so the first rank alone need tell of it


class InputError(LitMssmError, ValueError):
    """The data, a setting, a model definition or a saved run cannot be used as it is.

    >>> from lit_mssm.io.containers import as_series
    >>> as_series([])
    Traceback (most recent call last):
    lit_mssm.errors.InputError: there are no series
    """


class FitError(LitMssmError, RuntimeError):
    """Training could not continue.

    >>> issubclass(FitError, RuntimeError), issubclass(FitError, InputError)
    (True, False)
    """

    on_every_rank = True


class FitWarning(UserWarning):
    """A result exists but should be read with care.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=FitWarning):
    ...     warnings.warn("a cluster is empty", FitWarning)
    Traceback (most recent call last):
    lit_mssm.errors.FitWarning: a cluster is empty
    """


class ReadingWarning(FitWarning):
    """The reader assumed something about the data, or changed them.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=ReadingWarning):
    ...     warnings.warn("Assumed --data.id 'patient'.", ReadingWarning)
    """


class Interrupted(LitMssmError):
    """A signal stopped the run, after a checkpoint was saved."""

    on_every_rank = True

    def __init__(self, signal_number: int, command: str = "the same command") -> None:
        super().__init__(f"stopped by a signal; {command} resumes the run")
        self.signal_number = signal_number


class AlreadyFinished(InputError):
    """The run folder holds the run that was asked for, complete."""
