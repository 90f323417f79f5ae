"""What is settled before the first step, while nothing of the user's has been changed."""

import itertools
import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchdec import methods
from torchdec.comm import Communicator, Transport
from torchdec.compressors import RandomK
from torchdec.engine.options import RunOptions
from torchdec.methods import Method, horizon
from torchdec.methods.base import FIXED
from torchdec.networks import Network
from torchdec.networks.links import components

_ROUNDS_CHECKED_AHEAD = 256
_log = logging.getLogger("torchdec")


@dataclass
class Setup:
    method: Method  # with what it needs to know of the network
    options: RunOptions
    transport: Transport
    identity: dict[str, Any]  # what a checkpoint must share with this run
    horizon: int  # the number of rounds, as the method is told it
    warned: set[str] = field(default_factory=set)

    def warn_assumption(self, assumption: str, how: str) -> None:
        """Warn once that the run breaks this assumption, if the method makes it."""
        if assumption in self.method.assumes and assumption not in self.warned:
            self.warned.add(assumption)
            warnings.warn(f"The method '{self.method.name}' assumes {assumption}, but {how}.", stacklevel=4)


def check_capabilities(method: Method, options: RunOptions) -> None:
    """Raise a `ValueError` if the method cannot work with these options."""
    if options.on_lost_peer == "continue" and not method.supports_peer_loss:
        raise ValueError(
            f"The method '{method.name}' cannot be used with on_lost_peer=continue: {method.why_all_workers}. Use "
            f"on_lost_peer=raise, or one of {methods.names_with('supports_peer_loss')}. A method of your own declares "
            "that it can with its attribute supports_peer_loss."
        )
    if options.overlap and method.overlap not in ("early", "late"):
        raise ValueError(
            f"The method '{method.name}' cannot be used with overlap: its next local steps must start from the result "
            "of the exchange, and are unstable or wrong if they start from the values before it. Overlap is for "
            f"{methods.names_with('overlap')}. A method of your own declares that it can with its attribute overlap."
        )
    if options.on_lost_peer == "continue" and options.compress and method.one_way:
        raise ValueError(
            "A method for one-way links cannot be used with both compress and on_lost_peer=continue: a sender would "
            "never learn that a message was lost, and the link's two references would differ for good."
        )


def set_up(
    method: Method,
    network: Network,
    options: RunOptions,
    comm: Communicator,
    *,
    shapes: dict[str, list[int]],
    workers_per_rank: Sequence[int] | None = None,
    optimizer_name: str | None = None,
    trained: Sequence[str] = (),
    own_step: bool = True,
) -> Setup:
    """Check that the ranks agree and that the network suits the method. Every rank must call it.

    Args:
        shapes: of the plain model's tensors, by name.
        optimizer_name: the class of the torch optimizer that was given to `decentralize`.
        trained: the names of the parameters that are not frozen.
        own_step: whether the method takes the local steps, not a torch optimizer.
    """
    identity = {"parameters": shapes, "network": network.identity(), "method": method.identity(), **options.identity()}
    if optimizer_name is not None:
        identity["optimizer"] = optimizer_name
    split = None if workers_per_rank is None else [int(count) for count in workers_per_rank]
    comm.check_same_config(
        identity | {"loss_reduction": options.loss_reduction, "workers_per_rank": split, "trained": list(trained)}
    )
    transport = Transport(network, comm, workers_per_rank)

    for k in range(min(network.period or 1, options.rounds or horizon.ENDLESS, _ROUNDS_CHECKED_AHEAD)):
        check_links(method, network, k)
    _check_connections(transport)
    if options.rounds is not None:
        rounds = options.rounds
    elif not own_step:
        rounds = horizon.ENDLESS
    elif method.needs_total_rounds:
        raise horizon.needs_rounds(f"The step size of the method '{method.name}'")
    else:
        rounds = horizon.UNKNOWN
    setup = Setup(method.prepare(network, rounds), options, transport, identity, rounds)
    if network.period != 1:
        setup.warn_assumption(FIXED, f"{type(network).__name__} changes")
    if isinstance(options.compress, RandomK) and type(method).codecs is Method.codecs:  # Else it expects the errors.
        setup.warn_assumption(FIXED, "RandomK leaves each coordinate without its links in random rounds")
    return setup


def _check_connections(transport: Transport) -> None:
    """Two sites without an address have no connection. Raise a `ValueError` if the network falls apart for that."""
    comm = transport.comm
    network = transport.network
    pairs = itertools.combinations(range(comm.size), 2) if comm.site_names else ()
    if not (apart := [pair for pair in pairs if not comm.can_connect(*pair)]):
        return
    rounds = range(network.period or _ROUNDS_CHECKED_AHEAD)
    senders, receivers = np.unique(np.hstack([network.links(k).arcs() for k in rounds]), axis=1)
    rank_of = transport.ranks
    ranks = np.sort([rank_of[senders], rank_of[receivers]], axis=0).T.tolist()
    is_possible = np.array([tuple(pair) not in apart for pair in ranks], dtype=bool)
    if is_possible.all():
        return
    first, second = map(comm.name, ranks[is_possible.argmin()])
    cause = f"Sites without an address cannot connect to each other, as {first} and {second} would have to"
    if not comm.is_elastic:
        raise ValueError(
            f"{cause}. With on_lost_peer=raise, every link of the network must work. Use a network without such "
            "links, or give more sites an address."
        )
    groups = components(network.num_workers, senders[is_possible], receivers[is_possible])
    if groups.max() > components(network.num_workers, senders, receivers).max():
        raise ValueError(
            f"{cause}. Without such links the network falls apart. Use the complete network, or give more sites an "
            "address."
        )
    _log.warning(f"{cause}. Training goes on without such links.")


def check_links(method: Method, network: Network, k: int) -> None:
    """Raise a `ValueError` if round k has a one-way link that the method cannot use."""
    links = network.links(k)
    if links.directed and not method.one_way:
        links.require_two_way(k, f"the method '{method.name}'")
