import pytest
import torch

from tests.helpers import same
from torchdec import networks
from torchdec.comm import Communicator, Transport
from torchdec.comm.delivery import Delivery
from torchdec.mixing import LinkEnds, Message, Neighbours
from torchdec.mixing.message import parts_of
from torchdec.mixing.neighbours import deliver


def sent(transport, k, x):
    ends = LinkEnds(transport.network.links(k), transport.ranks, transport.own)
    delivery = Delivery(transport, k, ends, parts_of(Message(parameters=x), ends, x))
    return delivery, Neighbours(transport.network, k, ends, x)


def test_two_rounds_can_be_in_flight_and_each_keeps_its_own_links():
    network = networks.RotatingStar(6)
    transport = Transport(network, Communicator())
    xs = torch.randn(2, 6, 3, dtype=torch.float64).unbind()
    deliveries = [sent(transport, k, xs[k]) for k in range(2)]
    for k in (1, 0):
        delivery, neighbours = deliveries[k]
        deliver(neighbours, delivery.wait())
        same(neighbours.gossip(xs[k]), network.gossip_matrix(k).to_dense() @ xs[k], 1e-12)


def test_a_message_that_changes_in_flight_raises():
    x = torch.ones(4, 3)
    delivery, _ = sent(Transport(networks.Ring(4), Communicator()), 0, x)
    x += 1
    with pytest.raises(RuntimeError, match="in flight"):
        delivery.wait()
