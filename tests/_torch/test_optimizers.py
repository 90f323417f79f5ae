"""What we rely on of the private names of `torch.optim`, its schedulers and `GradScaler`."""

import pickle
import warnings

import torch

from torchdec._torch import optimizers


class Idle(torch.optim.Optimizer):
    def step(self):
        self.overflow = optimizers.unscale(self, self.param_groups[0]["params"])


def idle():
    return Idle([torch.ones(1, requires_grad=True)], {"lr": 1.0})


def test_a_group_is_added_without_the_compilers_wrapper():
    optimizer = idle()
    optimizers.add_param_group(optimizer, {"params": [torch.ones(1, requires_grad=True)]})
    assert [group["lr"] for group in optimizer.param_groups] == [1.0, 1.0]


def test_hooks_can_be_shared_and_left_out():
    class Bare(torch.optim.Optimizer):
        param_groups = ()  # Another test's decentralized model may still have its hook on all optimizers.

        def step(self):
            pass

    source = idle()
    other = object.__new__(Bare)
    optimizers.share_hooks(other, source)
    seen = []
    source.register_step_pre_hook(lambda optimizer, *rest: seen.append(optimizer))
    other.step()
    optimizers.without_hooks(source).step()
    assert seen == [other]


def test_what_hooks_and_schedulers_add_is_left_out_of_a_pickle():
    optimizer = idle()
    optimizer.mine = 3
    optimizer.register_step_post_hook(lambda *arguments: None)
    optimizer.register_state_dict_pre_hook(lambda *arguments: None)
    torch.optim.lr_scheduler.StepLR(optimizer, 1)
    assert pickle.loads(pickle.dumps(optimizers.picklable_attributes(optimizer)))["mine"] == 3


def test_the_hooks_for_saving_and_loading_run_as_in_torch():
    optimizer = idle()
    seen = []
    optimizer.register_state_dict_pre_hook(lambda optimizer: seen.append("saving"))
    optimizer.register_state_dict_post_hook(lambda optimizer, state: state | {"saved": True})
    optimizer.register_load_state_dict_pre_hook(lambda optimizer, state: state | {"loading": True})
    optimizer.register_load_state_dict_post_hook(lambda optimizer: seen.append("loaded"))
    optimizers.load_with_hooks(optimizer, optimizers.save_with_hooks(optimizer, dict), seen.append)
    assert seen == ["saving", {"saved": True, "loading": True}, "loaded"]


def test_a_scheduler_believes_the_mark_of_a_step():
    counts = []
    for marked in (False, True):
        optimizer = idle()
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1)
        if marked:
            optimizers.mark_stepped(optimizer)
        with warnings.catch_warnings(record=True, action="always") as caught:
            scheduler.step()
        counts.append(len(caught))
    assert counts == [1, 0]


def test_a_scaler_leaves_unscaling_and_overflows_to_the_step():
    for slope in (3.0, torch.inf):
        optimizer = idle()
        optimizers.step_despite_overflow(optimizer)
        (p,) = optimizer.param_groups[0]["params"]
        scaler = torch.amp.GradScaler("cpu")
        scaler.scale(slope * p.sum()).backward()
        scaler.step(optimizer)
        assert (p.grad.item(), optimizer.overflow) == (slope, slope == torch.inf)
