"""Node classification on one large graph, of which each worker holds a part: `python examples/one_graph.py`."""

import torch
from torch import Tensor, nn
from torch_geometric import seed_everything, utils
from torch_geometric.data import Batch, Data
from torch_geometric.nn import SAGEConv

import torchdec


class Classifier(nn.Module):
    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.first, self.second = SAGEConv(3, width), SAGEConv(width, 3)

    def forward(self, graph: Data) -> Tensor:
        return self.second(self.first(graph.x, graph.edge_index).relu(), graph.edge_index)


def communities(size: int = 400) -> Data:
    """Three communities. A node's own features are too noisy to tell its community, but its neighbours' help."""
    y = torch.arange(3).repeat_interleave(size)
    edges = utils.stochastic_blockmodel_graph([size] * 3, (0.5 + 7 * torch.eye(3)) / size)
    x = nn.functional.one_hot(y) + torch.randn(len(y), 3)
    return Data(x=x, edge_index=edges, y=y, train_mask=torch.rand(len(y)) < 0.5)


def main(steps: int = 40) -> tuple[nn.Module, float]:
    seed_everything(0)
    graph = communities()
    parts = Batch.from_data_list(torchdec.partition_graph(graph, 4, hops=2))

    model = Classifier()
    optimizer: torch.optim.Optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    model, optimizer = torchdec.decentralize(model, optimizer, torchdec.networks.Ring(4), local_steps=2)

    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(parts)[parts.train_mask], parts.y[parts.train_mask]).backward()
        optimizer.step()

    is_right = model.eval()(graph).argmax(dim=1) == graph.y
    accuracy = is_right[~graph.train_mask].float().mean().item()
    print(f"test accuracy {accuracy:.1%}")
    return model, accuracy


if __name__ == "__main__":
    main()
