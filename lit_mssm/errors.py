"""Failures that the user can act on. The command line prints them without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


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


class NameNotFound(InputError):
    """The file has no column or array of the name asked for.

    Example:
        >>> with naming("visits.csv"):
        ...     raise NameNotFound("it has no column 'day'")
        Traceback (most recent call last):
        lit_mssm.errors.NameNotFound: visits.csv: it has no column 'day'
    """


class UnevenTimes(InputError):
    """The times lie on no grid, though they could be kept as recorded.

    Example:
        >>> "trajectory" in str(UnevenTimes.because("the times are not evenly spaced."))
        True
    """

    @classmethod
    def because(cls, cause: object) -> "UnevenTimes":
        return cls(
            f"{cause} This family needs even steps. The families trajectory and continuous take "
            "times as they were recorded, and so does a Diffusion of your own."
        )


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


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the file's name in front of any complaint about it."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{source}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror or error}") from error
