"""Graph classification with PyG, telling random graphs from ones with hubs: `python examples/graphs.py`."""

import torch
from torch import Tensor, nn
from torch_geometric import seed_everything, utils
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GraphConv, global_max_pool

import torchdec


class Classifier(nn.Module):
    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.first, self.second, self.head = GraphConv(1, width), GraphConv(width, width), nn.Linear(width, 2)

    def forward(self, graphs: Batch) -> Tensor:
        x = self.first(graphs.x, graphs.edge_index).relu()
        return self.head(global_max_pool(self.second(x, graphs.edge_index).relu(), graphs.batch))


def random_graph(hubs: bool, nodes: int) -> Data:
    edges = utils.barabasi_albert_graph(nodes, 1) if hubs else utils.erdos_renyi_graph(nodes, 4 / nodes)
    return Data(x=torch.full((nodes, 1), 0.2), edge_index=edges, y=torch.tensor([int(hubs)]))


def main(epochs: int = 8) -> tuple[nn.Module, float]:
    seed_everything(0)
    graphs = [random_graph(number % 2 == 0, 15 + number % 11) for number in range(300)]
    loader, test = DataLoader(graphs[:200], batch_size=32, shuffle=True), Batch.from_data_list(graphs[200:])

    model = Classifier()
    optimizer: torch.optim.Optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    model, optimizer = torchdec.decentralize(model, optimizer, torchdec.networks.Ring(4))

    for epoch in range(epochs):
        model.train()
        for batch in loader:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(batch), batch.y).backward()
            optimizer.step()

        model.eval()
        accuracy = (model(test).argmax(dim=1) == test.y).float().mean().item()
        print(f"epoch {epoch + 1}: test accuracy {accuracy:.1%}")
    return model, accuracy


if __name__ == "__main__":
    main()
