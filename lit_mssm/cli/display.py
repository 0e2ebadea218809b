"""What the terminal shows: a progress bar, and tables of results."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from lit_mssm.runtime.files import is_standard_output
from lit_mssm.runtime.launch import is_first_rank

if TYPE_CHECKING:
    from lit_mssm.results.fit import Fit

CLUSTERS_A_TABLE = 3
MAX_ROWS = 30

_bars_on_screen: list[Progress] = []
_results_on_stdout: ContextVar[bool] = ContextVar("results_on_stdout", default=False)


@contextmanager
def clear_of(out: str | None) -> Iterator[None]:
    """Say everything on the error stream in this block, if results go to the standard output."""
    token = _results_on_stdout.set(bool(out) and is_standard_output(Path(str(out))))
    try:
        yield
    finally:
        _results_on_stdout.reset(token)


def console(stderr: bool = False) -> Console:
    """Prints users' text as it is, and only on the first rank."""
    stderr = stderr or _results_on_stdout.get()
    return Console(
        stderr=stderr, markup=False, emoji=False, highlight=False, quiet=not is_first_rank()
    )


def say(text: str) -> None:
    """Above the progress bar, which is on the other stream and would run into the text."""
    for bar in _bars_on_screen:
        bar.stop()
    console().print(text, soft_wrap=True)
    for bar in _bars_on_screen:
        _start(bar)


def _start(bar: Progress) -> None:
    bar.start()
    bar.console.show_cursor()  # a killed process could not bring it back


@contextmanager
def progress_bar(
    enabled: bool = True, threaded: bool = True
) -> Iterator[Callable[[str, float, str], None]]:
    """Yields a function of (stage, share done, status). A log gets a line a tenth instead.

    A process that forks must not have the bar `threaded`; it is then drawn at each call.
    """
    screen = console(stderr=True)
    columns = (
        TextColumn("{task.description:<10}", markup=False),
        BarColumn(),
        TextColumn("{task.percentage:3.0f}%"),
        TimeElapsedColumn(),
    )
    bar = Progress(
        *columns,
        TextColumn("{task.fields[status]}", markup=False),
        console=screen,
        transient=True,
        auto_refresh=threaded,
        refresh_per_second=2,
        disable=not (enabled and screen.is_terminal and is_first_rank()),
    )
    task, logged = bar.add_task("starting", total=1.0, status=""), set()

    def update(stage: str, share: float, status: str) -> None:
        bar.update(task, description=stage, completed=min(share, 0.999), status=status)
        if not threaded:
            bar.refresh()
        if enabled and not screen.is_terminal and (stage, int(10 * share)) not in logged:
            logged.add((stage, int(10 * share)))
            screen.print(f"{share:4.0%} {stage:<10}{status}".rstrip())

    if bar.disable:
        yield update
        return
    _bars_on_screen.append(bar)
    try:
        _start(bar)
        yield update
    finally:
        _bars_on_screen.remove(bar)
        bar.stop()


def show_fit(fit: "Fit") -> None:
    summary = fit.summary
    if "model_choice" in summary:
        say(summary["model_choice"])
    _show_estimates(fit)
    _show_membership(summary)
    _show_outcomes(summary)
    figures = [
        f"log-likelihood {summary['log_likelihood']:.2f} "
        f"± {summary['log_likelihood_error']:.2f} per series",
        f"ELBO {summary['elbo']:.2f}",
        f"BIC {summary['bic']:.0f}",
        *([] if summary["ari"] is None else [f"ARI {summary['ari']:.3f}"]),
        "converged" if summary["converged"] else "not converged",
    ]
    say(", ".join(figures))
    if "aic" in summary:
        say(", ".join(_further_figures(summary)))
    if priors := summary.get("priors"):
        named = ", ".join(f"{name} ~ {text}" for name, text in priors.items())
        say(
            f"The estimates are the posterior mode, with {named}. "
            "The log-likelihood and the BIC leave the priors out."
        )
    if "likelihood_of" in summary:
        say(f"Parameters are in transformed units; likelihoods are of {summary['likelihood_of']}.")
    for note in summary["reseeds"]:
        say(f"note: {note}")
    for warning in summary["warnings"]:
        say(f"warning: {warning}")


def _show_estimates(fit: "Fit") -> None:
    from lit_mssm.results.estimates import format_estimate
    from lit_mssm.results.membership import mean_memberships
    from lit_mssm.results.tables import (
        descriptions,
        leading_names,
        short_names,
        telling_rows,
    )

    for sentence in filter(None, sentences := descriptions(fit)):
        say(sentence)
    if any(sentences):
        say("")
    summary, every = fit.summary, telling_rows(fit)
    short = short_names(fit)
    rows = {short[name]: every[name] for name in leading_names(fit, every, MAX_ROWS)}
    cells = [["series", *(str(cluster["size"]) for cluster in summary["clusters"])]]
    if summary["n_clusters"] > 1:
        means = mean_memberships(fit.assignment.memberships)
        cells += [["mean membership", *(_optional(mean, ".3f") for mean in means)]]
    cells += [[name, *map(format_estimate, row)] for name, row in rows.items()]
    for first in range(0, summary["n_clusters"], CLUSTERS_A_TABLE):
        shown = range(first, min(first + CLUSTERS_A_TABLE, summary["n_clusters"]))
        show_table(
            ["", *(f"cluster {k}" for k in shown)],
            [[row[0], *(row[k + 1] for k in shown)] for row in cells],
        )
    if n_more := len(every) - len(rows):
        say(f"{n_more} more parameters are in summary.json.")
    if any(estimate.status == "unidentified" for row in rows.values() for estimate in row):
        say("± is one standard error; ± ? marks what the data do not pin down.")


def _show_membership(summary: dict[str, Any]) -> None:
    from lit_mssm.results.membership import odds_ratio_rows

    if rows := odds_ratio_rows(summary):
        say("Odds of each cluster against cluster 0, per unit of a covariate:")
        show_table(["", "cluster", "odds ratio", "95% interval"], rows)


def _show_outcomes(summary: dict[str, Any]) -> None:
    from lit_mssm.results.outcomes import outcome_rows

    if rows := outcome_rows(summary):
        say("Mean outcomes, corrected for misclassification:")
        show_table(
            ["", *(f"cluster {k}" for k in range(summary["n_clusters"])), "p, if equal"], rows
        )


def _further_figures(summary: dict[str, Any]) -> Iterator[str]:
    yield f"AIC {summary['aic']:.0f}"
    if summary["n_clusters"] > 1:
        yield f"ICL {summary['icl']:.0f}"
        yield f"relative entropy {summary['relative_entropy']:.3f}"
        yield f"smallest cluster {summary['smallest_cluster']:.1%}"
    if starts := summary["starts"]:
        yield f"{starts['reached_best']} of {starts['tried']} starts reached the best"


def _optional(value: float | None, spec: str) -> str:
    return "" if value is None else format(value, spec)


def show_selection(selection: dict[str, Any]) -> None:
    from lit_mssm.results.selection import describe_model

    rows = selection["rows"]
    options, noisy = list(rows[0]["options"]), any(row["bic_error"] for row in rows)
    header = ["M", *options, "BIC", "paper's BIC", "AIC", "ICL", "log-lik."]
    cells = [
        [
            f"{row['n_clusters']}{' *' * row['chosen']}",
            *(str(row["options"][name]) for name in options),
            f"{row['bic']:.1f}" + f" ± {row['bic_error']:.1f}" * noisy,
            f"{row['bic_paper']:.2f}",
            *(_optional(row.get(name), ".1f") for name in ("aic", "icl")),
            f"{row['log_likelihood']:.2f}",
            _optional(row.get("relative_entropy") if row["n_clusters"] > 1 else None, ".2f"),
            " ".join(map(str, row["sizes"])),
            str(row["n_restarts"]),
            _optional(row["agreement"], ".2f"),
        ]
        for row in rows
    ]
    show_table([*header, "entropy", "sizes", "fits", "agreement"], cells)
    if tests := selection.get("tests"):
        formats = {
            "n_clusters": "",
            "against": "",
            "statistic": ".2f",
            "p_value": ".2g",
            "replicates": "",
        }
        cells = [[format(test[name], spec) for name, spec in formats.items()] for test in tests]
        show_table(["M", "against", "twice the gain", "p", "replicates"], cells)
    names = {"bic": "BIC", "bic_paper": "the paper's BIC", "bootstrap": "bootstrap tests"}
    criterion = names[selection["criterion"]]
    ari = next(row["ari"] for row in rows if row["chosen"])
    say(
        f"* Chosen by {criterion}: {describe_model(selection)} ({selection['best']})"
        + ("" if ari is None else f", ARI {ari:.3f}")
    )
    for warning in selection["warnings"]:
        say(f"warning: {warning}")


def show_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Never narrower than its cells: a number cut short misleads."""
    table = Table(*header, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for column in table.columns[1:]:
        column.justify = "right"
    for row in rows:
        table.add_row(*row)
    screen = console()
    screen.width = max(
        screen.width, sum(max(map(len, column)) + 3 for column in zip(header, *rows, strict=True))
    )
    screen.print(table, "")
