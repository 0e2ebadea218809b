"""Read a fit's file before torch and Lightning are loaded, so that a bad one is refused at once."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from lit_mssm.runtime.launch import prepare_process
from lit_mssm.settings import Settings

# What the built-in families would answer, could they be asked without torch.
TAKES_UNEVEN_TIMES = {
    **dict.fromkeys(("linear", "counts", "volatility", "regimes"), False),
    **dict.fromkeys(("stuart_landau", "sir", "sir_gamma"), False),
    **dict.fromkeys(("trajectory", "continuous"), True),
}


@contextmanager
def file_read_early(settings: Settings) -> Iterator[None]:
    """In the block, the fit's own reading of the file gets the same series back."""
    options, takes_uneven = settings.data, TAKES_UNEVEN_TIMES.get(settings.model.family)
    if not options.path:
        yield
        return
    with ExitStack() as stack:
        with prepare_process():
            from lit_mssm.data.transforms import transformed
            from lit_mssm.errors import UnevenTimes
            from lit_mssm.io.read import read_ahead
            from lit_mssm.settings.reading import RECORDED

            as_recorded = replace(options, step=RECORDED) if options.step is None else options
            try:
                series = stack.enter_context(read_ahead(as_recorded if takes_uneven else options))
            except UnevenTimes:
                if takes_uneven is not None:
                    raise
                series = stack.enter_context(read_ahead(as_recorded))
            transformed(series, options.transform)
            del series  # the fit may have no use for them
        yield
