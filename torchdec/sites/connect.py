"""Choosing how the ranks of a run talk to each other."""

import itertools
import logging
import os
import socket
from functools import cache
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from torchdec.comm import rendezvous
from torchdec.comm.communicator import Communicator
from torchdec.sites import peers as peer_lists
from torchdec.sites.communicator import SiteCommunicator
from torchdec.sites.elastic import ElasticCommunicator
from torchdec.sites.peers import Address, PeerList, Peers
from torchdec.support import checks

KeyFile = str | os.PathLike[str]
_made = itertools.count()  # A script's second optimizer takes the next ports.
_log = logging.getLogger("torchdec")


def lost_peer_policy(on_lost_peer: str | None, peers: PeerList | None, key: KeyFile | None, can_continue: bool) -> str:
    """Return `on_lost_peer`. If it is None, sites go on without each other wherever their method can."""
    if (peers is None) != (key is None):
        raise ValueError("peers= and key= go together: the list of all sites, and this site's key file.")
    if on_lost_peer is None:
        return "continue" if peers is not None and can_continue else "raise"
    return checks.one_of("on_lost_peer", on_lost_peer, ("raise", "continue"))


def communicator_for(
    group: Any,
    timeout: float,
    on_lost_peer: str,
    peer_timeout: float,
    peers: PeerList | None = None,
    key: KeyFile | None = None,
    min_sites: int | None = None,
    model: nn.Module | None = None,
) -> Communicator:
    """`group` is a process group or None. Within this package it may also be a communicator, which is returned.

    NCCL's messages go through the device of the `model`.
    """
    checks.positive("peer_timeout", peer_timeout)
    checks.positive("timeout", timeout)
    if isinstance(group, Communicator):
        return group
    if min_sites is not None:
        checks.integer("min_sites", min_sites)
        if on_lost_peer == "raise":
            raise ValueError(
                "min_sites lets a job start without some sites, so it needs peers= and a method that can go on without "
                "them, or on_lost_peer='continue'."
            )
    if peers is not None and key is not None:
        if group is not None or rendezvous.size() > 1:
            raise ValueError(
                "With peers=, each site is one process, and its key tells which. Start it without torchrun or "
                "WORLD_SIZE, and leave process_group out."
            )
        listed = peer_lists.with_keys(peers, key)
        if on_lost_peer == "raise":  # A site that is silent for a while is waited for, as the job needs it.
            return SiteCommunicator(listed, timeout, timeout)
        return _elastic(listed, timeout, peer_timeout, min_sites)
    if on_lost_peer == "raise" or (group is None and rendezvous.size() == 1):
        return Communicator(group, timeout, _accelerator_of(model))
    place = (rendezvous.rank(), rendezvous.size())
    if group is not None and (dist.get_rank(group), dist.get_world_size(group)) != place:
        raise ValueError(
            "on_lost_peer='continue' connects all ranks by itself, from the RANK, WORLD_SIZE, MASTER_ADDR and "
            "MASTER_PORT that torchrun sets. Set those, and leave process_group out."
        )
    if rendezvous.size() == 1:
        return Communicator(group, timeout, _accelerator_of(model))
    return _elastic(_from_environment(*place), timeout, peer_timeout, min_sites)


def _elastic(peers: Peers, timeout: float, peer_timeout: float, min_sites: int | None) -> ElasticCommunicator:
    if min_sites is not None and min_sites > peers.size:
        raise ValueError(f"min_sites is {min_sites}, but there are only {peers.size} sites.")
    return ElasticCommunicator(peers, timeout, peer_timeout, min_sites)


def _from_environment(rank: int, size: int) -> Peers:
    if not 0 <= rank < size:
        raise ValueError(f"RANK is {rank}, but with WORLD_SIZE={size} it must lie between 0 and {size - 1}.")
    host, port = rendezvous.master()
    if not rendezvous.is_loopback(host):
        _warn_once(
            "This job is open: it has no keys, so whoever can reach its ports can join it and change its answer. "
            "On a network that you do not trust, use peers= and key=."
        )
    interfaces = os.environ.get("GLOO_SOCKET_IFNAME", "")
    if interfaces and not set(interfaces.split(",")) <= {name for _, name in socket.if_nameindex()}:
        _warn_once(
            f"GLOO_SOCKET_IFNAME is {interfaces}, but this machine has no such interface. With on_lost_peer=continue "
            "it has no effect: the ranks use the network that leads to MASTER_ADDR."
        )
    first = Address(host, port + 1 + next(_made) * size)
    return peer_lists.without_keys(rank, size, first, os.environ.get("TORCHDEC_JOB", ""))


@cache
def _warn_once(message: str) -> None:
    _log.warning(message)


def _accelerator_of(model: nn.Module | None) -> torch.device | None:
    return None if model is None else next((p.device for p in model.parameters() if not p.is_cpu), None)
