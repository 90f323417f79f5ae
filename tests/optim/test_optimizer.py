"""Behaving as a torch optimizer does, and refusing bad input."""

import math
import warnings

import networkx as nx
import pytest
import torch
from torch import nn
from torch_geometric.data import Batch, Data

from tests.helpers import linear, make, rows_of, same, step, toy, train, wrapped
from torchdec import DecentralizedOptimizer, losses, methods, networks

X, Y = toy()
PLAIN = methods.Gossip(schedule="constant")


def backward(optimizer, x=X, y=Y, factor=1.0):
    (factor * losses.hinge(optimizer.workers(x), y)).backward()


def mlp():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1)).double()


def test_gossip_on_a_complete_graph_is_sgd_with_its_scheduler_and_clipping():
    model = mlp()
    ours, theirs = (
        make(PLAIN, mlp(), networks.Complete(4), local_steps=1, lr=0.3, weight_decay=0),
        torch.optim.SGD(model.parameters(), 0.3),
    )
    schedulers = [torch.optim.lr_scheduler.StepLR(optimizer, 3, 0.5) for optimizer in (ours, theirs)]
    for _ in range(10):
        for optimizer, forward, scheduler in zip((ours, theirs), (ours.workers, model), schedulers, strict=True):
            optimizer.zero_grad()
            losses.hinge(forward(X), Y).backward()
            optimizer.step()
            scheduler.step()
    same(ours.consensus().state_dict(), model.state_dict(), 1e-12)


@pytest.mark.parametrize("lr", [None, 0.1])
def test_closure_accumulation_and_reduction_all_agree(lr):
    closed, summed, accumulated = make(lr=lr), make(lr=lr, loss_reduction="sum"), make(lr=lr)
    for _ in range(12):
        assert closed.step(lambda: (closed.zero_grad(), backward(closed), "loss")[2]) == "loss"
        summed.zero_grad(set_to_none=False)
        backward(summed, factor=4)
        summed.step()
        accumulated.zero_grad()
        for half in (0, 1):
            backward(accumulated, X[half::2], Y[half::2], 0.5)
        accumulated.step()
    same(rows_of(summed), rows_of(closed), 1e-12)
    same(rows_of(accumulated), rows_of(closed), 1e-12)
    assert (closed.round, closed.steps) == (4, 12)


@pytest.mark.parametrize(("rows", "tolerance"), [(6, 1e-12), (500, 0.15)])
def test_the_automatic_step_size_of_a_linear_model_follows_its_rows(rows, tolerance):
    x, y = toy(rows=rows)
    scale = train(make(model=linear(zero=True)), x, y, 1)._auto_lr.scale
    assert scale.linear
    assert scale.value == pytest.approx(float(x.square().sum(1).mean() + 1), rel=tolerance)
    assert not train(make(model=mlp()), x, y, 1)._auto_lr.scale.linear


def test_the_automatic_step_size_waits_for_a_gradient_and_sees_through_a_grad_scaler():
    optimizer, scaler = make(model=linear(dtype=torch.float32)), torch.amp.GradScaler("cpu")
    x, y = toy(dtype=torch.float32)
    backward(optimizer, x, y, factor=0)
    optimizer.step()
    assert optimizer._auto_lr.scale is None
    optimizer.zero_grad()
    scaler.scale(losses.hinge(optimizer.workers(x), y)).backward()
    scaler.step(optimizer)
    assert optimizer._auto_lr.scale.value == pytest.approx(train(make(), X, Y, 1)._auto_lr.scale.value, rel=1e-5)


def test_a_scheduler_still_works_after_loading():
    optimizer = make()
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.0 if step else 1.0)
    optimizer.load_state_dict(train(make(), X, Y, 3).state_dict())
    step(optimizer, X, Y)
    scheduler.step()
    before = rows_of(optimizer)
    step(optimizer, X, Y)
    same(rows_of(optimizer), before)


def test_a_new_list_of_groups_takes_effect():
    optimizer = make(PLAIN, lr=0.1)
    optimizer.param_groups = [group | {"lr": 0.0} for group in optimizer.param_groups]
    same(rows_of(train(optimizer, X, Y)), rows_of(make()))


def test_groups_have_their_own_settings():
    model = linear()
    groups = [{"params": model.weight}, {"params": [model.bias], "weight_decay": 0.0, "lr": 0.5}]
    optimizer = make(PLAIN, model, lr=1.0, params=groups)
    optimizer.workers.weight.grad, optimizer.workers.bias.grad = (
        torch.zeros(4, 1, 3).double(),
        torch.ones(4, 1).double(),
    )
    optimizer.step()
    same(optimizer.workers.weight[0], model.weight / 1.1, 1e-15)
    same(optimizer.workers.bias[0], model.bias - 0.5 * 4, 1e-15)


@pytest.mark.parametrize("name", ["damped", "optimal", "gossip", "push"])
def test_frozen_and_unused_parameters_stay_exactly_as_they_are(name):
    model = mlp()
    model[0].weight.requires_grad_(False)
    model[2].unused = nn.Parameter(torch.randn(3).double())
    before = {key: value.clone() for key, value in model.state_dict().items()}
    after = train(make(name, model, networks.RandomGeometric(4, 0.9), l1=0.1), X, Y).consensus().state_dict()
    assert [key for key in before if torch.equal(before[key], after[key])] == ["0.weight", "2.unused"]


@pytest.mark.parametrize("how", ["thaw", "add"])
def test_a_parameter_can_join_in_mid_run_and_be_resumed(how):
    def start():
        model = linear()
        model.bias.requires_grad_(how == "add")
        optimizer = train(make(model=model, params=["weight"] if how == "add" else None), X, Y, 4)
        same(optimizer.workers.bias[0], model.bias)
        optimizer.workers.bias.requires_grad_() if how == "thaw" else optimizer.add_param_group({"params": model.bias})
        return optimizer

    first, second = train(start(), X, Y, 4), start()
    second.load_state_dict(first.state_dict())
    same(rows_of(train(second, X, Y)), rows_of(train(first, X, Y)))
    assert first.workers.bias[0] != first.model.bias


def test_workers_may_change_dtype_in_mid_run():
    optimizer = train(make(model=linear(dtype=torch.float32)), *toy(dtype=torch.float32), 4)
    optimizer.workers.double()
    same(rows_of(train(optimizer, X, Y)), rows_of(train(make(), X, Y)), 1e-4)


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_a_penalty_counts_once_per_worker(reduction):
    optimizer = make(loss_reduction=reduction)
    optimizer.penalty(lambda model: model.weight.square().sum() / 2).backward()
    same(optimizer.clip_grad_norm_(1e9), optimizer.model.weight.norm().detach().expand(4), 1e-12)


def test_clipping_bounds_each_worker_on_its_own():
    optimizer = make(PLAIN, lr=1.0, weight_decay=0)
    before = rows_of(optimizer)
    backward(optimizer)
    norms = optimizer.clip_grad_norm_(1e9)
    optimizer.clip_grad_norm_(float(norms.median()))
    optimizer.step()
    same((rows_of(optimizer) - before).norm(dim=1), norms.clamp(max=norms.median()), 1e-12)


def test_steps_past_the_last_round_warn_and_change_nothing():
    optimizer = train(make(), X, Y)
    before = rows_of(optimizer)
    with pytest.warns(UserWarning, match="All 10 rounds are done") as caught:
        train(optimizer, X, Y, 7)
    same(rows_of(optimizer), before)
    assert (len(caught), optimizer.round) == (1, 10)


def test_bytes_count_every_message():
    assert train(make(PLAIN, lr=0.1), X, Y).bytes_sent == 10 * 8 * 4 * 8  # rounds, messages, numbers, bytes


def test_a_forward_pass_through_the_original_model_is_caught():
    optimizer = make()
    losses.hinge(optimizer.model(X), Y).backward()
    with pytest.raises(RuntimeError, match=r"optimizer.workers\(x\)"):
        optimizer.step()
    backward(optimizer)
    with pytest.warns(UserWarning, match="optimizer.penalty"):
        optimizer.step()


@pytest.mark.filterwarnings("error")
def test_gradients_left_on_the_model_from_earlier_training_are_no_mistake():
    model = linear()
    model(X).sum().backward()
    assert train(make(model=model), X, Y).round == 10


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("steps", [0, 2])
def test_a_non_finite_gradient_names_the_worker_and_changes_nothing(bad, steps):
    optimizer = train(make(), X, Y, steps)
    optimizer.zero_grad()
    backward(optimizer)
    optimizer.workers.weight.grad[2, 0, 1] = bad
    with pytest.raises(FloatingPointError, match="worker 2 is not finite"):
        optimizer.step()
    same(rows_of(train(optimizer, X, Y)), rows_of(train(make(), X, Y)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rounds": 0}, "rounds must be a whole number"),
        ({"rounds": 2.5}, "rounds must be a whole number"),
        ({"local_steps": -1}, "local_steps"),
        ({"lr": -0.1}, "lr must be"),
        ({"weight_decay": math.nan}, "weight_decay"),
        ({"l1": math.inf}, "l1"),
        ({"loss_reduction": "none"}, "one of mean, sum"),
        ({"method": "sgd"}, "one of tracked, damped"),
        ({"method": "optimal"}, "accuracy= and radius="),
        ({"method": "adom_plus"}, "positive weight_decay"),
        ({"method": methods.Gossip(optimizer=torch.optim.Adam)}, "Give an lr"),
        ({"params": ["wieght"]}, "not a parameter of the model"),
        ({"method": "optimal", "weight_decay": 1, "network": networks.RandomMatching(4)}, "Round 0 .* disconnected"),
        ({"network": networks.OnePeerExponential(4, directed=True)}, "one-way link 0 -> 1.*'push'"),
        ({"network": nx.cycle_graph(4)}, "networks.Cycle"),
        ({"model": linear().parameters()}, "the model itself"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        DecentralizedOptimizer(**{"model": linear(), "network": networks.Ring(4), "rounds": 3, **options})


def test_an_optimizer_that_mixes_elements_is_refused():
    with pytest.raises(ValueError, match="elementwise"):
        methods.Gossip(optimizer=torch.optim.LBFGS)


def test_a_late_one_way_link_stops_the_run_before_its_round():
    optimizer = make(network=networks.FromFunction(lambda k: [[0], [1]] if k == 2 else [[0, 1], [1, 0]], 4))
    before = rows_of(train(optimizer, X, Y, 6))
    with pytest.raises(ValueError, match="Round 2 has a one-way link"):
        step(optimizer, X, Y)
    same(rows_of(optimizer), before)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: make(model=linear(5)).state_dict(), r"weight is \[1, 3\] here but \[1, 5\]"),
        (lambda: make(network=networks.Star(4)).state_dict(), "Ring here but Star"),
        (lambda: make(network=networks.Ring(5)).state_dict(), "num_workers is 4 here but 5"),
        (lambda: make("gossip").state_dict(), "damped here but gossip"),
        (lambda: make(local_steps=2).state_dict(), "local_steps"),
        (lambda: make(params=["weight"]).state_dict(), "other parameter groups"),
        (lambda: make().state_dict() | {"format": 99}, "Upgrade"),
        (lambda: make().state_dict() | {"workers": {}}, "damaged"),
        (lambda: torch.optim.SGD(linear().parameters()).state_dict(), "not the state dict"),
    ],
)
def test_a_foreign_checkpoint_is_refused_and_nothing_is_lost(other, message):
    optimizer = train(make(), X, Y, 4)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(other())
    same(rows_of(train(optimizer, X, Y)), rows_of(train(make(), X, Y)))


@pytest.mark.parametrize("habit", ["clipping", "small scaler", "large scaler", "autocast"])
def test_the_automatic_step_size_is_that_of_the_plain_step(habit):
    (x, y), optimizer = toy(dtype=torch.float32), make(model=linear(dtype=torch.float32))
    scaler = torch.amp.GradScaler("cpu", 8.0 if habit == "small scaler" else 2.0**16, enabled="scaler" in habit)
    with torch.autocast("cpu", enabled=habit == "autocast"):
        loss = losses.hinge(optimizer.workers(x.bfloat16() if habit == "autocast" else x).float(), y)
    scaler.scale(loss).backward()
    if habit == "clipping":
        optimizer.clip_grad_norm_(0.01)
    scaler.step(optimizer)
    assert optimizer._auto_lr.scale.value == pytest.approx(train(make(), X, Y, 1)._auto_lr.scale.value, rel=0.05)
    assert optimizer._auto_lr.scale.linear


@pytest.mark.parametrize(
    ("layers", "reason"),
    [([nn.BatchNorm1d(3), nn.Tanh()], "a BatchNorm1d layer"), ([nn.Linear(3, 3) for _ in range(3)], "has 4 layers")],
)
def test_the_automatic_step_size_warns_on_a_deep_model(layers, reason):
    with pytest.warns(UserWarning, match=f"{reason}.*decentralize"):
        train(make(model=nn.Sequential(*layers, nn.Linear(3, 1)).double()), X, Y, 1)


@pytest.mark.parametrize("how", ["frozen", "lr"])
def test_damped_leaves_the_mean_of_what_is_frozen_in_mid_run(how):
    optimizer = train(make(network=networks.Star(4), lr=0.3), X, Y, 9)
    before = optimizer.workers.bias.mean().item()
    optimizer.workers.bias.requires_grad_(False) if how == "frozen" else optimizer.param_groups[0].update(lr=0.0)
    assert train(optimizer, X, Y).workers.bias.mean().item() == pytest.approx(before, abs=1e-12)


def test_a_nan_weight_with_a_finite_gradient_stays_with_its_worker():
    optimizer = train(make(), X, Y, 1)
    optimizer.workers.bias.data[1] = math.nan
    with pytest.raises(FloatingPointError, match="worker 1 is not finite"):
        train(optimizer, X, Y, loss=lambda out, y, weight, reduction: out.nan_to_num()[:, 0] * y)
    assert rows_of(optimizer)[[0, 2, 3]].isfinite().all()


def test_state_dict_hooks_run():
    optimizer, calls = make(), []
    optimizer.register_state_dict_pre_hook(lambda _: calls.append("before saving"))
    optimizer.register_state_dict_post_hook(lambda _, state: state | {"more": "after saving"})
    optimizer.register_load_state_dict_pre_hook(lambda _, state: calls.append(state.pop("more")))
    optimizer.register_load_state_dict_post_hook(lambda _: calls.append("after loading"))
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == ["before saving", "after saving", "after loading"]


@pytest.mark.parametrize("form", ["rows", "graph"])
def test_workers_that_never_get_a_row_are_named(form):
    class OnGraphs(torch.nn.Linear):
        def forward(self, batch):
            return super().forward(batch.x)

    graph = Data(torch.randn(5, 3), torch.tensor([[0, 1], [1, 0]]))
    optimizer = make(model=torch.nn.Linear(3, 1) if form == "rows" else OnGraphs(3, 1), lr=0.1)

    def one_round(*sizes):
        for size in sizes:
            optimizer.zero_grad()
            batch = torch.randn(size, 3) if form == "rows" else Batch.from_data_list([graph] * size)
            optimizer.workers(batch).mean().backward()
            optimizer.step()

    with warnings.catch_warnings(action="error"):
        one_round(4, 8, 1)
    with pytest.warns(UserWarning, match="workers 1, 2, 3 got no row in round 1"):
        one_round(1, 1, 1)


def test_the_options_of_torchs_optimizers_are_not_ignored_in_silence():
    with pytest.raises(ValueError, match="maximize=True, but the method 'diging' takes steps of its own"):
        make("diging", params=[{"params": ["weight"], "maximize": True}])
    with pytest.warns(UserWarning, match="momentum=0.9, but"):
        optimizer = make(params=[{"params": ["weight"], "momentum": 0.9, "maximize": False, "name": "mine"}])
    optimizer.param_groups[0]["betas"] = (0.9, 0.99)
    with pytest.warns(UserWarning, match="betas=") as caught:
        train(optimizer, *toy(), 2)
    assert len(caught) == 1


@pytest.mark.parametrize("is_drop_in", [False, True])
def test_the_consensus_of_some_workers(is_drop_in):
    model = torch.nn.Sequential(torch.nn.Linear(3, 1), torch.nn.BatchNorm1d(1)).double()
    plain = torch.optim.SGD(model.parameters(), 0.1, weight_decay=0.1)
    optimizer = wrapped(model, plain, method="optimal", rounds=10)[1] if is_drop_in else make("optimal", model)
    answers = train(optimizer, *toy(), 7).worker_estimates() | dict(optimizer.workers.named_buffers())
    found = optimizer.consensus(torch.tensor([0, 3])).state_dict()
    for name in ("0.weight", "1.running_mean"):
        same(found[name], answers[name][[0, 3]].mean(dim=0), 1e-15)
    same(optimizer.consensus().state_dict()["0.weight"], answers["0.weight"].mean(dim=0), 1e-15)
    for workers in ([], [4], [1, 1], [-1], [True, False]):
        with pytest.raises(ValueError, match="workers must be"):
            optimizer.consensus(workers)
