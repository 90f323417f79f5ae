"""Statistics of the training targets, over the rows of all ranks."""

import math
from collections.abc import Callable

import numpy as np

from torchdec.data.statistics import DistributedStats
from torchdec.tasks.sharding import ShardLayout


class ShardedTargets:
    """Implements `loss.TargetStats`. Each result is kept, so that later calls need no other rank.

    With `trims`, a wild target counts in the deviation as one at `ShardLayout.outlier_threshold`.
    """

    def __init__(self, targets: np.ndarray, layout: ShardLayout, trims: bool = True) -> None:
        self._trims = trims
        self._targets = targets
        self._layout = layout
        self._known: dict[str, float] = {}

    def mean(self) -> float:
        return self._fixed("mean", lambda: self._layout.mean(self._targets))

    def quantile(self, share: float) -> float:
        return self._fixed(f"quantile {share}", lambda: self._layout.quantile(self._targets, share))

    def deviation(self) -> float:
        return self._fixed("trimmed deviation" if self._trims else "deviation", self._deviation)

    def root_mean_square(self, centre: float) -> float:
        square = self._fixed(
            f"mean square about {centre}", lambda: self._layout.mean(np.square(self._targets - centre))
        )
        return math.sqrt(square)

    def _deviation(self) -> float:
        (middles,), _ = DistributedStats(self._layout.comm).quantile_bounds([self._targets], 0.5)
        distances = np.abs(self._targets - middles.mean())
        if self._trims:
            distances = np.minimum(distances, self._layout.outlier_threshold(distances))
        return self._layout.mean(distances)

    def _fixed(self, name: str, compute: Callable[[], float]) -> float:
        if name not in self._known:
            self._known[name] = self._layout.fixed(f"the targets' {name}", compute)
        return self._known[name]
