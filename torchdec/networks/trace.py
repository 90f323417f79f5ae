"""A recorded contact trace as a network."""

import logging
import os

import numpy as np

from torchdec.networks.base import Network, digest
from torchdec.networks.contacts import LAYOUTS, Contact, read_contacts
from torchdec.networks.links import Links, components, metropolis
from torchdec.support import checks
from torchdec.support.text import natural_order, some

_MOST_LINKS = 20_000_000
_log = logging.getLogger("torchdec")


class Trace(Network):
    """Replays a contact trace. Each `window` of time with a contact in it is a round, and the rounds repeat.

    Windows count from the first contact, in the trace's own unit of time (seconds, for ISO dates). A contact that
    lasts belongs to every window that it overlaps.

    Args:
        layout: "tij" (`t i j`), "ijt" (`i j t`), "interval" (`i j start end`) or "events" (`t CONN i j up/down`).
            By default it is detected. Further columns are ignored.
        largest_group: if some nodes can never reach the others, keep only the largest group instead of raising.
        encoding: of the file, where it cannot be detected.

    Attributes:
        nodes: the trace's own name for each worker.
        layout: the layout that was used. It is also logged, to the logger "torchdec".
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        window: float,
        *,
        layout: str | None = None,
        largest_group: bool = False,
        encoding: str | None = None,
        weights: str = "metropolis",
    ) -> None:
        checks.positive("window", window)
        if layout is not None:
            checks.one_of("layout", layout, LAYOUTS)
        self.layout, contacts = read_contacts(path, layout, encoding, _log.info)
        if loops := sum(c.i == c.j for c in contacts):
            _log.info(f"{path}: ignored {loops} contacts of a node with itself.")
        contacts = _connected([c for c in contacts if c.i != c.j], largest_group, path)
        self.nodes, i, j = _numbered(contacts)
        super().__init__(len(self.nodes), weights, window=float(window))

        start, end = np.array([contact[2:] for contact in contacts]).T
        first = np.floor((start - start.min()) / window)
        spans = np.maximum(np.ceil((end - start.min()) / window) - first, 1)
        if not spans.sum() <= max(_MOST_LINKS, len(contacts)) or first.max() > 2**53:
            raise ValueError(
                f"Windows of {window:g} would cut {path} into {spans.sum():.3g} links, above the limit of "
                f"{_MOST_LINKS:,}. Use a longer window."
            )
        spans = spans.astype(np.int64)
        contact = np.repeat(np.arange(len(spans)), spans)
        windows = first[contact] + np.arange(len(contact)) - (np.cumsum(spans) - spans)[contact]
        used, k = np.unique(windows, return_inverse=True)
        n, self.period = self.num_workers, len(used)
        self._rounds = metropolis(n, self.period, k * n + i[contact], k * n + j[contact])
        self._options["graphs"] = digest(self._rounds)
        _log.info(
            f"{path}: {'layout' if layout else 'detected layout'} {self.layout} ({LAYOUTS[self.layout]}); "
            f"{n} workers, {len(contacts):,} contacts, {self.period:,} windows with links."
        )

    def _make(self, start: int, count: int) -> list[Links]:
        return [self._rounds[start]]


def _numbered(contacts: list[Contact]) -> tuple[list[str], np.ndarray, np.ndarray]:
    nodes = natural_order(list({node for contact in contacts for node in contact[:2]}))
    number = {node: worker for worker, node in enumerate(nodes)}
    i, j = np.array([(number[contact.i], number[contact.j]) for contact in contacts]).T
    return nodes, i, j


def _connected(contacts: list[Contact], largest_group: bool, path: str | os.PathLike[str]) -> list[Contact]:
    if not contacts:
        raise ValueError(f"{path} has no contact between two different nodes.")
    nodes, i, j = _numbered(contacts)
    group = components(len(nodes), np.concatenate([i, j]), np.concatenate([j, i]))
    if not group.any():
        return contacts
    by_size = np.argsort(-np.bincount(group), kind="stable")
    members = [[nodes[worker] for worker in np.flatnonzero(group == g)] for g in by_size[:5]]
    if not largest_group:
        listed = "; ".join(f"{len(names)} nodes ({some(names)})" for names in members)
        raise ValueError(
            f"The nodes of {path} form {len(by_size)} groups that never meet: {listed}{'; ...' * (len(by_size) > 5)}. "
            f"Set largest_group=true to keep only the largest, of {len(members[0])} nodes."
        )
    _log.info(f"{path}: kept the largest group, {len(members[0])} of {len(nodes)} nodes.")
    return [contact for contact, g in zip(contacts, group[i], strict=True) if g == by_size[0]]
