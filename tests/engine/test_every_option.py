"""Every method with every option that it accepts: on one process and on ranks. Every method also runs with keys."""

import os
import warnings

import pytest
import torch
import torch.distributed as dist
from torch import nn

from experiments.jobs import on_ranks
from tests import mine
from tests.helpers import VARIANTS, make, rows_of, same, step, toy, wrapped
from tests.sites.test_sites_with_keys import NAMES, write_keys
from torchdec import compressors, methods, networks
from torchdec.sites.connect import communicator_for


class Early(methods.Extra):
    """No built-in method has both early messages and lost peers."""

    supports_peer_loss = True


N, STOP, END = 7, 5, 10
X, Y = toy(N)
METHODS = {name: methods.resolve(VARIANTS.get(name, name)) for name in (*methods.BY_NAME, "merged")}
METHODS |= {"early": Early(), "by link": mine.ByLink(), "two exchanges": mine.Tracking()}
# The middle site holds workers 2 and 3, and is the only one with an address. So all links touch it, or cross no border.
PAIRS = torch.tensor([[0, 1, 0, 2, 3, 3, 4, 5], [1, 2, 3, 3, 4, 6, 5, 6]])
pytestmark = [pytest.mark.filterwarnings("ignore:The method"), pytest.mark.xdist_group("every option")]


def network_for(method, has_own_weights):
    """The links last for two rounds or longer, so that they carry state. One comes and goes."""
    if has_own_weights:
        shares = torch.zeros(N, N, dtype=torch.float64).index_put(tuple(PAIRS), torch.linspace(0.1, 0.24, 8).double())
        shares = shares + shares.T * (0.5 if method.one_way else 1)
        return networks.FromMatrix(shares + torch.diag(1 - shares.sum(dim=1)))
    both = [
        torch.cat([pairs, pairs.flip(0)[:, int(method.one_way) :]], dim=1)
        for pairs in (PAIRS, PAIRS[:, [0, 1, *range(3, 8)]])
    ]
    return networks.Cycle([both[0], both[0], both[1]], N)


OPTIONS = {
    "plain": {},
    "own weights": {"own_weights": True},
    "compress": {"compress": True},
    "own compressor": {"compress": mine.Rounding()},
    "overlap": {"overlap": True},
    "overlap, compress": {"overlap": True, "compress": True},
    "overlap, top k": {"overlap": True, "compress": compressors.TopK(0.5)},
}
CASES = [
    (name, key) for name, m in METHODS.items() for key, own in OPTIONS.items() if m.overlap or "overlap" not in own
]
WITH_STATE = [case for case in CASES if case[1] in ("own compressor", "overlap, compress")]
AT_SITES = [(name, key) for name, key in CASES if key == ("overlap, compress" if METHODS[name].overlap else "plain")]
CONTINUING = [(name, key) for name, key in CASES if METHODS[name].supports_peer_loss and key == "overlap, top k"]
CONTINUING += [("damped", "compress"), ("tracked", "overlap, compress")]


def build(name, key, /, **more):
    method, options = METHODS[name], OPTIONS[key] | more | {"rounds": END // 2, "local_steps": 2}
    network = network_for(method, options.pop("own_weights", False))
    if method.local_optimizer != "required":
        return make(method, network=network, lr=0.1, **options)
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 26), nn.Tanh(), nn.Linear(26, 1)).double()
    return wrapped(model, torch.optim.Adam(model.parameters(), 0.01), network, method=method, **options)[1]


def train(optimizer, until):
    rows = slice(6 * optimizer.own_workers.start, 6 * optimizer.own_workers.stop)
    while optimizer.steps < until:
        step(optimizer, X[rows], Y[rows])
    return optimizer


def outcome(case, **where):
    """With a mean and a checkpoint in mid-round, where a message may be in flight."""
    optimizer = train(build(*case, **where), STOP)
    mean = optimizer.consensus(workers=[0, 1, 5]).state_dict()
    mean = {name: values.clone() for name, values in mean.items()}
    saved = None if where.get("on_lost_peer") == "continue" else optimizer.full_state_dict()
    return {"mean": mean, "saved": saved, "rows": rows_of(train(optimizer, END)), "bytes": optimizer.bytes_sent}


def rank_main(rank, folder, listed):
    warnings.simplefilter("ignore")
    dist.init_process_group("gloo")
    found = {"ranks": {case: outcome(case, process_group=dist.group.WORLD) for case in CASES}, "resumed": {}}
    for case, saved in torch.load(folder / "saved.pt", weights_only=True).items():
        optimizer = build(*case, process_group=dist.group.WORLD)
        optimizer.load_state_dict(saved)
        found["resumed"][case] = {"rows": rows_of(train(optimizer, END)), "bytes": optimizer.bytes_sent}
    dist.barrier()
    dist.destroy_process_group()

    del os.environ["WORLD_SIZE"]
    site = {"peers": listed, "key": folder / NAMES[rank] / "site.key"}
    comm = communicator_for(None, 60, "raise", 20, **site)  # Connecting anew for each case would take most of the time.
    found["sites"] = {case: outcome(case, **site, process_group=comm, on_lost_peer="raise") for case in AT_SITES}
    found["continue"] = {case: outcome(case, **site, on_lost_peer="continue", peer_timeout=20) for case in CONTINUING}
    return found


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("every option")
    alone = {case: outcome(case) for case in CASES}
    torch.save({case: alone[case]["saved"] for case in WITH_STATE}, folder / "saved.pt")
    return alone, on_ranks(rank_main, 3, folder, write_keys(folder))


@pytest.mark.parametrize("case", CASES, ids=" with ".join)
def test_every_method_with_every_option_gives_one_processs_result(runs, case):
    alone, ranks = runs[0][case], runs[1]
    assert alone["bytes"] > 0
    same(alone["rows"], rows_of(train(build(*case), END)))  # Neither the mean nor the checkpoint has changed anything.
    error = 1e-9 if METHODS[case[0]].local_optimizer == "required" else 1e-12  # Their layers round by the batch.
    places = {"ranks": CASES, "resumed": WITH_STATE, "sites": AT_SITES, "continue": CONTINUING}
    for where in [where for where, cases in places.items() if case in cases]:
        found = [rank[where][case] for rank in ranks]
        same(torch.cat([own["rows"] for own in found]), alone["rows"], error)
        assert where == "continue" or {own["bytes"] for own in found} == {alone["bytes"]}
        same(found[1].get("mean", alone["mean"]), alone["mean"], error)
        if where in ("ranks", "sites"):
            resumed = build(*case)
            resumed.load_state_dict(found[0]["saved"])
            same(rows_of(train(resumed, END)), alone["rows"], error)


@pytest.mark.parametrize("name", METHODS)
def test_what_is_refused_is_refused_with_its_reason(name):
    method = METHODS[name]
    refused = {"overlap": "must start from the result of the exchange"} if not method.overlap else {}
    refused |= {} if method.supports_peer_loss else {"on_lost_peer": "keep their sum|eigenvalues|χ is infinite"}
    accepted = {"overlap": True, "on_lost_peer": "continue"}
    for option, reason in refused.items():
        with pytest.raises(ValueError, match=f"cannot be used with {option}.*({reason})"):
            build(name, "plain", **{option: accepted.pop(option)})
    assert train(build(name, "plain", **accepted), END).round == END // 2


@pytest.mark.parametrize(
    "case", [case for case in CASES if case[1] in ("plain", "overlap, compress")], ids=" with ".join
)
def test_an_empty_subclass_behaves_as_its_parent(case, monkeypatch):
    expected = train(build(*case), END)
    parent = METHODS[case[0]]
    monkeypatch.setitem(METHODS, case[0], type("Mine", (type(parent),), {})(**vars(parent)))
    found = train(build(*case), END)
    same(rows_of(found), rows_of(expected))
    assert (found.bytes_sent, found.method.supports_peer_loss) == (expected.bytes_sent, parent.supports_peer_loss)
