"""Metrics of an epoch, summed over ranks by torchmetrics."""

import torch
from torch import Tensor
from torchmetrics import Metric

from lit_mssm.agreement import adjusted_rand_index, matched_columns


class Contingency(Metric):
    """Counts of true class by cluster, for both the ARI and the matched confusion matrix.

    torchmetrics' own AdjustedRandScore keeps every prediction and overflows on large sets.

    >>> metric = Contingency(n_classes=2, n_clusters=2)
    >>> metric.update(torch.tensor([1, 1, 0]), torch.tensor([0, 0, 1]))
    >>> metric.compute()["confusion"].tolist()
    [[2, 0], [0, 1]]
    """

    full_state_update = False
    table: Tensor

    def __init__(self, n_classes: int, n_clusters: int) -> None:
        super().__init__()
        self.add_state("table", torch.zeros(n_classes, n_clusters, dtype=torch.long), "sum")

    def update(self, clusters: Tensor, classes: Tensor) -> None:
        self.table.index_put_((classes, clusters), torch.ones_like(clusters), accumulate=True)

    def compute(self) -> dict[str, Tensor]:
        table = self.table.cpu().numpy()
        ari = torch.tensor(adjusted_rand_index(table), dtype=torch.float64)
        return {"ari": ari, "confusion": self.table[:, matched_columns(table)]}


class SeriesMeans(Metric):
    """The mean, over series, of each of several columns.

    >>> metric = SeriesMeans(n_columns=2)
    >>> metric.update(torch.tensor([[1.0, 0.0], [3.0, 1.0]]))
    >>> metric.compute().tolist()
    [2.0, 0.5]
    """

    full_state_update = False
    totals: Tensor
    count: Tensor

    def __init__(self, n_columns: int) -> None:
        super().__init__()
        self.add_state("totals", torch.zeros(n_columns), "sum")
        self.add_state("count", torch.zeros(()), "sum")

    def update(self, rows: Tensor) -> None:
        self.totals += rows.sum(0).to(self.totals)
        self.count += len(rows)

    def compute(self) -> Tensor:
        return self.totals / self.count
