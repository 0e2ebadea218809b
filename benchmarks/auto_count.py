"""How often `auto` finds the number of clusters, on series with curves and dynamics of their own.

    python -m benchmarks.auto_count

Clusters differ in their dynamics, their curve, or both; or two curves are crossed with two
dynamics; or there is one cluster. Every series has its own level, slope, amplitude, loudness and
first coefficient.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import new_parser, print_table, settings_for
from lit_mssm.auto.choosing import choose_model
from lit_mssm.io.containers import as_series

KINDS = ("dynamics", "curve", "both", "crossed", "one")
COEFFICIENTS = np.array([[0.8, 0], [0.1, 0], [-0.6, 0], [1.0, -0.7]])
BURN_IN = 50


def simulate(seed: int) -> tuple[int, np.ndarray]:
    """The number of clusters, and the values."""
    random, kind = np.random.default_rng(seed), KINDS[seed % 5]
    count = {"one": 1, "crossed": 4}.get(kind, 2 + seed // 5 % 3)
    n_series, length = random.choice([150, 240, 400]), random.choice([60, 100, 200])
    clusters, time = random.integers(count, size=n_series), np.linspace(0, 1, length)
    shape, memory = {
        "curve": (clusters, 0 * clusters + 1),
        "crossed": (clusters % 2, clusters // 2),
    }.get(kind, (clusters, clusters))
    first, level, log_scale, amplitude, slope = random.normal(size=(5, n_series, 1))
    coefficients = COEFFICIENTS[memory] + first * [0.04, 0]
    noise = random.normal(size=(n_series, BURN_IN + length))
    for step in range(2, BURN_IN + length):
        noise[:, step] += (coefficients * noise[:, [step - 1, step - 2]]).sum(1)
    values = 0.5 * np.exp(random.choice([0.2, 0.4, 0.6]) * log_scale) * noise[:, BURN_IN:]
    values += random.choice([0.3, 1, 3]) * level
    if kind != "dynamics":
        line, bump = 2 * time - 1, 1.5 * np.exp(-((time - 0.5) ** 2) / 0.02)
        shapes = 1.5 * np.array([np.sin(2 * np.pi * time), line, bump, -np.sin(3 * np.pi * time)])
        values += shapes[shape] * (1 + 0.15 * amplitude) + 0.2 * slope * line
    return count, values


def main() -> None:
    seeds = new_parser(__doc__, "100-149").parse_args().seeds

    def rows() -> Iterator[list[object]]:
        for number, kind in enumerate(KINDS):
            errors = []
            for seed in (seed for seed in seeds if seed % 5 == number):
                count, values = simulate(seed)
                choice = choose_model(settings_for("auto", seed), as_series(values))
                errors.append(np.sign(choice.settings.model.n_clusters - count))
            yield [kind, *(errors.count(sign) for sign in (0, -1, 1))]

    print_table(["Clusters differ in", "Right", "Too few", "Too many"], rows())


if __name__ == "__main__":
    main()
