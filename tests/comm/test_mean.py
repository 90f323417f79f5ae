import pytest
import torch

from torchdec.comm import Communicator
from torchdec.comm.mean import mean_over_workers


@pytest.mark.parametrize("width", [5, 70_001])
def test_the_mean_is_exact_where_workers_agree_and_keeps_a_masks_infinities(width):
    rows = torch.randn(3, 2, width, generator=torch.Generator().manual_seed(0))
    rows[:, 0] = rows[0, 0]
    rows[:, 0, -1] = -torch.inf
    mean = mean_over_workers({"rows": rows}, Communicator(None, 10.0))["rows"]
    assert torch.equal(mean[0], rows[0, 0])
    torch.testing.assert_close(mean[1], rows[:, 1].double().mean(dim=0).float())
