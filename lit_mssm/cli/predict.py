"""The `predict` verb."""

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.applying import add_job_arguments, open_job, write_columns
from lit_mssm.runtime.launch import is_first_rank


def add_arguments(parser: ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument("--scores", action="store_true", help="Add log_likelihood and fit_score.")
    parser.add_argument(
        "--guide_only",
        action="store_true",
        help="Assign by the ELBO, without a filter: faster, less exact.",
    )


def run(arguments: Namespace) -> None:
    with open_job(arguments) as (model, series, _):
        assignment = model.assign(series, precise=arguments.scores, guide_only=arguments.guide_only)
    if not is_first_rank():
        return
    from lit_mssm.agreement import adjusted_rand_index, contingency
    from lit_mssm.cli.display import say

    sizes = [int((assignment.clusters == k).sum()) for k in range(model.mixture.n_clusters)]
    say(f"Cluster sizes: {', '.join(map(str, sizes))}")
    if series.labels is not None:
        say(f"ARI {adjusted_rand_index(contingency(series.labels, assignment.clusters)):.3f}")
    write_columns(arguments.out, assignment.columns(scores=arguments.scores), series)
