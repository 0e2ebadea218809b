"""How often the warning that series differ within a cluster is given where they do not."""

from benchmarks.harness import new_parser, print_table, settings_for
from lit_mssm.fitting import fit_mixture


def warns(config: str, seed: int) -> bool:
    settings = settings_for(config, seed, {"refine.starts": 1})
    return "series_differ" in fit_mixture(settings).summary["warning_codes"]


def main() -> None:
    parser = new_parser(__doc__, "0-19")
    parser.add_argument("--configs", nargs="+", default=["linear", "counts"])
    options = parser.parse_args()
    print_table(
        ["Config", "Simulations", "Warned"],
        (
            [config, len(options.seeds), sum(warns(config, seed) for seed in options.seeds)]
            for config in options.configs
        ),
    )


if __name__ == "__main__":
    main()
