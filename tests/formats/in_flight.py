"""Samples with a message in flight, or with state on links. Only public names are used here.

`python -m tests.formats.in_flight FILE` stores those of the installed release.
"""

import importlib
import pickle
import sys

import torch
from torch import nn

import torchdec
from tests.formats import samples
from torchdec import methods, networks

SCRIPTS = {"overlap": {"overlap": True}, "overlap and compress": {"overlap": True, "compress": True}}


class Empty(methods.Tracked):
    """The run in `3/own_method/subclass` has used it."""


def script(name):
    torch.manual_seed(1)
    model = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 1)).double()
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    return torchdec.decentralize(model, optimizer, networks.RotatingStar(4), local_steps=3, **SCRIPTS[name])


def tracked():
    network = networks.LinkLoss(networks.Complete(4), 0.3)
    return torchdec.DecentralizedOptimizer(samples.linear(), network, rounds=10, local_steps=3, compress=True)


def store(path):
    stored = {}
    for name in SCRIPTS:
        model, optimizer = script(name)
        samples.train(optimizer, samples.STOP, model)
        stored[name] = {"state_dict": optimizer.state_dict(), "end": samples.train(optimizer, model=model)}
    optimizer = tracked()
    samples.train(optimizer, samples.STOP)
    saved = {"state_dict": optimizer.state_dict(), "pickle": pickle.dumps(optimizer)}
    stored["tracked"] = saved | {"end": samples.train(optimizer)}
    torch.save(stored, path)


if __name__ == "__main__":
    importlib.import_module("tests.formats.in_flight").store(sys.argv[1])
