"""Who can talk to whom in each round."""

from torchdec.networks.base import Network
from torchdec.networks.custom import Cycle, FromFunction, FromMatrix
from torchdec.networks.faults import Delay, Leave, LinkLoss, Offline, Partition, Replay
from torchdec.networks.random import ErdosRenyi, MovingWorkers, RandomGeometric, RandomMatching
from torchdec.networks.regular import Complete, OnePeerExponential, Ring, RotatingStar, Star, Torus
from torchdec.networks.trace import Trace

__all__ = [
    "Complete",
    "Cycle",
    "Delay",
    "ErdosRenyi",
    "FromFunction",
    "FromMatrix",
    "Leave",
    "LinkLoss",
    "MovingWorkers",
    "Network",
    "Offline",
    "OnePeerExponential",
    "Partition",
    "RandomGeometric",
    "RandomMatching",
    "Replay",
    "Ring",
    "RotatingStar",
    "Star",
    "Torus",
    "Trace",
]
