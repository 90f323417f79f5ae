"""Sites as threads of this process, on loopback: who gets in, what a link shows, and what is waited for."""

import ctypes
import errno
import itertools
import logging
import os
import signal
import threading
import time
from contextlib import ExitStack, closing
from dataclasses import replace

import psutil
import pytest
import torch
import zmq

from experiments.jobs import CONTEXT, free_ports, meeting_place
from experiments.relay import Relay
from tests.sites.threads import together, until
from torchdec.comm.serialization import to_bytes
from torchdec.membership.messages import Kind, Position, Standing
from torchdec.sites import channel_pool, connect, keys, peers, protocol, start_up
from torchdec.sites.channel_pool import ChannelPool
from torchdec.sites.elastic import ElasticCommunicator
from torchdec.sites.peers import Address, Peers

NAMES = ["north", "south", "west"]
SECRET = b"the rows of a hospital " * 50


def sites(*is_open):
    """Each site's view of the same list."""
    pairs, first = [keys.of_job(name) for name in NAMES[: len(is_open)]], free_ports(len(is_open))
    addresses = [Address("127.0.0.1", first + rank) if own else None for rank, own in enumerate(is_open)]
    public = [pair.public for pair in pairs]
    return [Peers(rank, pair, public, addresses, NAMES[: len(pairs)]) for rank, pair in enumerate(pairs)]


def through(relay, site):
    return replace(site, addresses=[Address("127.0.0.1", relay.port), *site.addresses[1:]])


@pytest.fixture
def opened():
    """Closes what it is given at the end of the test."""
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


@pytest.fixture
def job(opened):
    return lambda views, timeout=2.0: together(lambda view: opened(entered(view, 30, timeout)), views)


def entered(view, *timeouts):
    comm = ElasticCommunicator(view, *timeouts)
    comm.at_start = comm.once(
        "a", lambda: (comm.broadcast(comm.rank, "a"), comm.all_reduce_object(comm.rank, list, "b"))
    )
    comm.end_start_up()
    comm.enter(Standing((), 0), dict, 0)
    return comm


def links(comm):
    return comm.machine.links.open


def exchange(comm, content=SECRET, k=0):
    """Sends this to each peer. Returns the ranks that are missing, and what came from the others."""
    message = torch.frombuffer(bytearray(content), dtype=torch.uint8)
    received = {peer: torch.zeros_like(message) for peer in comm.machine.partners}
    missing = comm.start_exchange(k, dict.fromkeys(received, message), received)()
    return missing, {own.numpy().tobytes() for peer, own in received.items() if peer not in missing}


@pytest.mark.parametrize("is_open", [own for own in itertools.product([True, False], repeat=3) if any(own)], ids=str)
def test_sites_start_and_agree_whichever_of_them_have_an_address(job, is_open):
    def work(comm):
        exchanged = exchange(comm)
        comm.between_rounds(1, 0)
        return comm.at_start, exchanged, sorted(comm.all_reduce_object(comm.rank, list, "c"))

    views = sites(*is_open)
    assert together(work, job(views)) == [((0, [0, 1, 2]), ([], {SECRET}), [0, 1, 2])] * 3
    stated = {tuple(address) for address in views[0].addresses if address}
    ours = [own for own in psutil.Process().net_connections() if own.laddr.port in {port for _, port in stated}]
    assert {tuple(own.laddr) for own in ours if own.status == "LISTEN"} == stated


def test_a_pair_keeps_one_connection_and_needs_one_open_port(job):
    north, south = sites(True, True)
    before = len(psutil.Process().net_connections())
    job([north, south])
    assert until(lambda: len(psutil.Process().net_connections()) == before + 2 + 2)  # two listeners and two ends
    north, south = sites(True, True)
    blocked = replace(south, addresses=[Address("127.0.0.1", free_ports(1)), south.addresses[1]])
    assert together(exchange, job([north, blocked])) == [([], {SECRET})] * 2


def test_a_link_shows_nothing_readable(job):
    north, south = sites(True, False)
    with Relay(north.addresses[0].port, records=True) as relay:
        assert together(exchange, job([north, through(relay, south)])) == [([], {SECRET})] * 2
    carried = b"".join(relay.carried)
    assert len(carried) > 2 * len(SECRET)
    assert not any(word in carried for word in (b"hospital", b"north", b"south", *south.digests))


def stranger(west):
    pair = keys.of_job("stranger")
    return replace(west, key=pair, public_keys=[*west.public_keys[:2], pair.public])


def under_anothers_name(west):
    """West swaps its key with south's in its own list."""
    north, south, own = west.public_keys
    return replace(west, rank=1, public_keys=[north, own, south])


@pytest.mark.parametrize(
    ("intruder", "logged", "told"),
    [
        (stranger, "is not listed", "refuses this site's key"),
        (under_anothers_name, "site 'west' at 127.0.0.1: it claims to be site 'south'", "another peers file"),
        (lambda west: replace(west, names=["a", "b", "c"]), "another peers file", "another peers file"),
        (lambda west: replace(west, public_keys=west.public_keys[::-1]), "another key or job", "does not hold its key"),
    ],
)
def test_an_intruder_in_a_running_job_learns_nothing_and_is_logged(
    job, opened, caplog, monkeypatch, intruder, logged, told
):
    views = sites(True, False, False)
    north, *others = comms = job(views)
    together(exchange, comms)
    for other in others:  # Their places are free now.
        other.close()
    pool = opened(ChannelPool(intruder(views[2]), 2.0))
    assert until(lambda: logged in caplog.text and told in pool.missing()[0])
    assert links(pool) == links(north) == {}
    monkeypatch.setattr(channel_pool, "_last_jobs", {})  # as in a new process
    assert opened(ElasticCommunicator(views[1], 30, 2.0)).rejoined


def test_another_protocol_version_is_refused_by_name(opened, monkeypatch):
    frames = protocol.frames
    monkeypatch.setattr(protocol, "frames", lambda *message: [b"\x07" + bytes(*frames(*message))[1:]])
    pools = [opened(ChannelPool(view, 2.0)) for view in sites(True, False)]
    assert until(lambda: all("version 7 of the protocol" in str(pool.missing()) for pool in pools))


def test_each_site_says_who_is_missing_and_why(opened, caplog, monkeypatch):
    monkeypatch.setattr(start_up, "_QUIET_SECONDS", 0.2)

    def error(view):
        with pytest.raises(ConnectionError) as raised:
            start_up.await_start(opened(ChannelPool(view, 2.0)), None, 1.0)
        return str(raised.value)

    north, south = together(error, sites(True, False, False)[:2])
    assert "Site 'west' is missing: it has not connected." in north
    assert "Site 'west' is missing: it has not reached any site that this one has." in south
    assert "Waiting for site 'west'" in caplog.text
    north, south = sites(True, False)
    assert f"nothing accepts connections at {north.addresses[0]}" in error(south)


def test_jobs_without_keys_differ_by_name_and_by_size(job, opened):
    first = Address("127.0.0.1", free_ports(3))
    comms = job([peers.without_keys(rank, 2, first, "study") for rank in range(2)])
    together(exchange, comms)
    with pytest.raises(ConnectionError, match="rank 0 is in a job of 2 ranks, and this one has 3"):
        ElasticCommunicator(peers.without_keys(2, 3, first, "study"), 30, 2.0)
    comms[1].close()
    other = opened(ChannelPool(peers.without_keys(1, 2, first, "weather"), 2.0))
    assert until(lambda: "another TORCHDEC_JOB" in other.missing()[0])
    assert links(other) == {}


def test_a_job_without_keys_warns_once_off_loopback(monkeypatch, caplog):
    """It only reads the environment, and connects to nothing."""
    connect._warn_once.cache_clear()
    monkeypatch.setenv("MASTER_PORT", "29500")
    for host, warnings in [("127.0.0.1", 0), ("localhost", 0), ("first.invalid", 1), ("second.invalid", 1)]:
        monkeypatch.setenv("MASTER_ADDR", host)
        connect._from_environment(0, 2)
        assert caplog.text.count("This job is open") == warnings


def test_a_thin_link_is_waited_for_and_carries_a_last_message(job):
    """The message takes three timeouts. Its sender gets nothing back, and leaves at once."""
    north, south = sites(True, False)
    message = torch.arange(300_000).to(torch.uint8)
    with Relay(north.addresses[0].port, megabits=1) as relay:
        receiver, sender = job([north, through(relay, south)], timeout=0.8)
        arrived = torch.zeros_like(message)
        wait = receiver.start_exchange(0, {}, {1: arrived})
        sender.start_exchange(0, {0: message}, {})()
        sender.close()
        assert wait() == []
    assert torch.equal(arrived, message)


def hold_the_gil_then_freeze(view):
    comm = entered(view, 30, 0.5)
    ctypes.PyDLL(None).sleep(2)
    exchange(comm)
    time.sleep(0.2)
    os.kill(os.getpid(), signal.SIGSTOP)


@pytest.mark.parametrize("is_open", [(True, False), (False, True)], ids=["listening", "dialling"])
def test_a_busy_peer_is_waited_for_and_a_frozen_one_is_not_even_with_full_buffers(opened, is_open):
    north, south = sites(*is_open)
    peer = CONTEXT.Process(target=hold_the_gil_then_freeze, args=[south])
    peer.start()
    try:
        comm = opened(entered(north, 300, 0.5))
        assert exchange(comm) == ([], {SECRET})
        until(lambda: psutil.Process(peer.pid).status() == psutil.STATUS_STOPPED)
        comm.start_exchange(1, {1: torch.zeros(30_000_000, dtype=torch.uint8)}, {})()
        assert until(lambda: 1 not in links(comm))
    finally:
        peer.kill()


def test_a_site_that_is_receiving_or_waiting_is_not_silent(opened):
    """The founders' broadcast takes three timeouts, while its sender already waits for the first round."""
    north, south = sites(True, False)

    def site(view):
        comm = opened(ElasticCommunicator(view, 0.6, 2.0))
        comm.once("weights", lambda: comm.broadcast(torch.zeros(230_000, dtype=torch.uint8), "start-up"))
        comm.end_start_up()
        comm.enter(Standing((), 0), dict, 0)
        return exchange(comm)

    with Relay(north.addresses[0].port, megabits=1) as relay:
        assert together(site, [north, through(relay, south)]) == [([], {SECRET})] * 2


@pytest.mark.parametrize(
    ("kind", "payload"),
    [(Kind.NOTE, to_bytes({1}, pickles=True)), (Kind.STATUS, to_bytes(((1, 2),))), (Kind.ACCEPT, to_bytes(None))],
    ids=["pickle", "shape", "place"],
)
def test_a_peer_is_dropped_for_a_malformed_message(job, caplog, monkeypatch, kind, payload):
    north, south = job(sites(True, False))
    link = links(north)[1]
    packed, damaged = protocol.packed, protocol.Packet(kind, Position(0), payload.numpy().data)
    monkeypatch.setattr(protocol, "packed", lambda message: damaged if message.body == "damaged" else packed(message))
    south.notify(0, "damaged")
    assert until(lambda: not link.is_open)
    assert "Refused site 'south'" in caplog.text


def test_a_sites_next_run_takes_over_its_port_and_does_not_join_the_last_one(job, opened):
    """A forked child, such as a DataLoader's worker, does not keep the port either."""
    views = sites(True, False)
    first = job(views)
    together(exchange, first)
    if not (child := os.fork()):
        time.sleep(30)
        os._exit(0)
    try:
        second = together(lambda view: time.sleep(0.5 * (not view.rank)) or job([view])[0], views)
        assert [comm.rejoined for comm in second] == [False, False]
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
    with pytest.raises(RuntimeError, match="takes over the site's port"):
        exchange(first[0], k=1)


def test_a_moment_without_file_descriptors_only_delays_the_dialling(job, monkeypatch):
    make, failures = zmq.Context.socket, iter([zmq.DEALER, zmq.PAIR])
    due = [next(failures)]

    def socket(context, kind, **more):
        if threading.current_thread().name == "torchdec connections" and kind == due[0]:
            due[0] = next(failures, None)
            raise zmq.ZMQError(errno.EMFILE)
        return make(context, kind, **more)

    monkeypatch.setattr(zmq.Context, "socket", socket)
    assert together(exchange, job(sites(True, False))) == [([], {SECRET})] * 2
    assert due == [None]


def test_the_second_process_of_a_site_is_told_that_it_runs_twice(job, monkeypatch):
    views = sites(True, False)
    comms = job(views, timeout=0.3)
    first = channel_pool._open_pools.pop(views[1].key.public)
    with pytest.raises(ConnectionError, match="Site 'south' runs twice"):
        ElasticCommunicator(views[1], 30, 0.3)
    assert first.is_open
    assert together(exchange, comms) == [([], {SECRET})] * 2


def test_a_missing_rank_of_a_process_group_is_named_and_its_store_stays_on_loopback(monkeypatch, caplog):
    from torchdec.comm import rendezvous

    place = meeting_place(3)
    for name, value in (place | {"RANK": "0"}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(rendezvous, "LEAST_START_TIMEOUT", 0.3)
    monkeypatch.setattr(rendezvous, "_QUIET_SECONDS", 0.1)
    with caplog.at_level(logging.WARNING), pytest.raises(ConnectionError, match="rank 1, rank 2 did not come"):
        rendezvous.join(0.3)
    assert "Waiting for rank 1, rank 2" in caplog.text
    listening = [own.laddr for own in psutil.Process().net_connections() if own.status == "LISTEN"]
    assert [host for host, port in listening if port == int(place["MASTER_PORT"])] == ["127.0.0.1"]
    rendezvous._store.cache_clear()
