"""PyG batches mean what they mean for the plain model. All workers start with its weights, so it is the reference."""

import copy

import pytest
import torch
from torch import nn
from torch_geometric import nn as gnn
from torch_geometric.data import Batch, Data, HeteroData

import torchdec
from torchdec import networks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Model(nn.Module):
    def __init__(self, function, **layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleDict(layers or {"a": nn.Linear(3, 2)})

    def forward(self, x, edge_index, batch, **more):
        return self.function(self.layers, x, edge_index, batch, **more)


class OfBatch(Model):
    def forward(self, data):
        return self.function(self.layers, data.x, data.edge_index, data.batch, edge_attr=data.edge_attr)


def workers_of(plain, front_end="decentralize"):
    model = copy.deepcopy(plain)
    if front_end == "decentralize":
        return torchdec.decentralize(model, torch.optim.SGD(model.parameters(), 0.1), networks.Ring(3))[0]
    return torchdec.DecentralizedOptimizer(model, networks.Ring(3), rounds=1, lr=0.1).workers


def draw(seed, shuffled=True, as_many_edges_as_nodes=False):
    """Three to eight graphs, with self-loops and repeated edges. Some have one node, or no edge."""
    torch.manual_seed(seed)
    graphs = []
    for nodes in torch.randint(1, 8, (3 + seed % 6,)).tolist():
        edges = nodes if as_many_edges_as_nodes else int(torch.randint(3 * nodes, ()))
        graphs.append(Data(torch.randn(nodes, 3), torch.randint(nodes, (2, edges)), torch.randn(edges, 3)))
    data = Batch.from_data_list(graphs)
    if shuffled:
        order = torch.randperm(data.num_edges)
        data.edge_index, data.edge_attr = data.edge_index[:, order], data.edge_attr[order]
    return data


def all_levels(layers, x, edge_index, batch, edge_attr):
    layer = layers["a"]
    takes_edges = isinstance(layer, gnn.GINEConv | gnn.TransformerConv)
    nodes = layer(x, edge_index, *[edge_attr] * takes_edges).tanh()
    edges = nodes[edge_index[0]] * nodes[edge_index[1]] + edge_attr[:, :1]
    return {"nodes": nodes, "edges": edges, "graphs": gnn.global_add_pool(nodes, batch), "numbers": (edge_index, batch)}


def attention(layers, x, edge_index, batch, edge_attr):
    return layers["a"](x, edge_index, return_attention_weights=True)


def both_ways(layers, x, edge_index, batch, edge_attr):
    return layers["a"](x)[torch.cat([edge_index[0], edge_index[1]])]


def normed(layers, x, edge_index, batch, edge_attr):
    return layers["a"](x, batch)


CASES = {
    "GCN": (all_levels, lambda: gnn.GCNConv(3, 2)),
    "cached GCN": (all_levels, lambda: gnn.GCNConv(3, 2, cached=True)),
    "cached SGC": (all_levels, lambda: gnn.SGConv(3, 2, K=2, cached=True)),
    "SAGE": (all_levels, lambda: gnn.SAGEConv(3, 2)),
    "GINE": (all_levels, lambda: gnn.GINEConv(nn.Linear(3, 2))),
    "Cheb": (all_levels, lambda: gnn.ChebConv(3, 2, K=2)),
    "EdgeConv": (all_levels, lambda: gnn.EdgeConv(nn.Linear(6, 2))),
    "Transformer": (all_levels, lambda: gnn.TransformerConv(3, 2, edge_dim=3)),
    "GAT": (attention, lambda: gnn.GATConv(3, 2, heads=2)),
    "GATv2 without loops": (attention, lambda: gnn.GATv2Conv(3, 2, add_self_loops=False)),
    "both ways": (both_ways, lambda: nn.Linear(3, 2)),
    "GraphNorm": (normed, lambda: gnn.GraphNorm(3)),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("form", "front_end"), [(Model, "decentralize"), (OfBatch, "decentralize"), (Model, "copies")])
def test_every_output_is_the_plain_models(name, form, front_end):
    function, layer = CASES[name]
    plain = form(function, a=layer())
    model = workers_of(plain, front_end)
    for seed in range(6):  # What was learned from sorted edges, or from equal counts, must not mislead later.
        data = draw(seed, shuffled=seed > 0, as_many_edges_as_nodes=seed in (0, 2))
        args = (data,) if form is OfBatch else (data.x, data.edge_index, data.batch)
        more = {} if form is OfBatch else {"edge_attr": data.edge_attr}
        torch.testing.assert_close(model(*args, **more), copy.deepcopy(plain)(*args, **more), rtol=1e-4, atol=1e-4)


def test_the_gradient_follows_reordered_edges_and_the_mean_takes_any_graph():
    data, plain = draw(4), OfBatch(all_levels, a=gnn.GCNConv(3, 2, cached=True))
    model, weights = workers_of(plain), torch.randn(data.num_edges, 2)
    other = copy.deepcopy(plain)(draw(5))
    for each in (plain, model):
        (each(data)["edges"] * weights).sum().backward()
    torch.testing.assert_close(model.layers["a"].bias.grad.mean(dim=0), plain.layers["a"].bias.grad)
    torch.testing.assert_close(model.eval()(draw(5)), other)


def test_arguments_that_hold_numbers_are_renumbered():
    def forward(layers, x, edge_index, batch, root, ptr, node_index, edge_label_index, edge_label):
        h = layers["a"](x)
        links = h[edge_label_index].prod(dim=0)[:, 0] * edge_label
        return h[root], h[ptr[:-1]], links, h[torch.cat([edge_index, edge_label_index], dim=1)[0]], h[node_index]

    data, plain = draw(5), Model(forward)
    more = {"root": data.ptr[1:] - 1, "ptr": data.ptr, "node_index": torch.randperm(data.num_nodes)[:9]}
    more |= {"edge_label_index": data.edge_index.flip(1), "edge_label": torch.randn(data.num_edges)}
    args = data.x, data.edge_index, data.batch
    torch.testing.assert_close(workers_of(plain)(*args, **more), plain(*args, **more))


def test_a_batchs_other_fields_mean_what_pyg_takes_them_for():
    class Reader(nn.Linear):
        def forward(self, data):
            return super().forward(data.x)[data.mark_index], super().forward(data.x)[data.face].sum(dim=0), data.y

    nodes = torch.tensor([[0], [1], [2]])
    graphs = [Data(torch.randn(3, 3), y=torch.tensor([3 * at]), mark_index=nodes[1:, 0], face=nodes) for at in range(5)]
    data, plain = Batch.from_data_list(graphs), Reader(3, 2)
    torch.testing.assert_close(workers_of(plain)(data), plain(data))


def test_point_clouds_are_cut_between_clouds():
    class Segmenter(nn.Linear):
        def forward(self, pos, batch):
            return super().forward(pos - gnn.global_mean_pool(pos, batch)[batch])

    data, plain = draw(3), Segmenter(3, 2)
    torch.testing.assert_close(workers_of(plain)(data.x, data.batch), plain(data.x, data.batch))


def shops(seed):
    torch.manual_seed(seed)
    graphs = [HeteroData(shop={"x": torch.randn(n, 3)}, item={"x": torch.randn(7 - n, 3)}) for n in (2, 5, 3, 4, 1)]
    for graph in graphs:
        sells = torch.stack([torch.randint(graph[kind].num_nodes, (6,)) for kind in ("shop", "item")])
        graph["shop", "sells", "item"].edge_index, graph["item", "sold_at", "shop"].edge_index = sells, sells.flip(0)
    return Batch.from_data_list(graphs)


@pytest.mark.filterwarnings("ignore::UserWarning:torch_geometric")
def test_heterogeneous_graphs_as_dicts():
    class Classifier(nn.Module):
        def __init__(self):
            super().__init__()
            self.convolution, self.pool = gnn.SAGEConv((3, 3), 2), gnn.MeanAggregation()
            self.head = nn.Linear(2, 1)

        def forward(self, x, edge_index, batch):
            nodes = self.convolution(x, edge_index)
            return nodes, self.head(self.pool(nodes, batch)), edge_index

    data = shops(0)
    plain = gnn.to_hetero(Classifier(), data.metadata())
    edges = {kind: index[:, torch.randperm(index.shape[1])] for kind, index in data.edge_index_dict.items()}
    args = data.x_dict, edges, data.batch_dict
    torch.testing.assert_close(workers_of(plain)(*args), plain(*args))


def test_a_heterogeneous_batch_is_refused_once_its_edges_are_shuffled():
    class Scorer(nn.Linear):
        def forward(self, data):
            return super().forward(data["item"].x)[data["sells"].edge_index[1]], data["sells"].edge_index

    data, plain = shops(1), Scorer(3, 1)
    torch.testing.assert_close(workers_of(plain)(data), plain(data))
    data["sells"].edge_index = data["sells"].edge_index.flip(1)
    with pytest.raises(ValueError, match="changed after it was collated"):
        workers_of(plain)(data)


@pytest.mark.parametrize(
    ("function", "more", "cause"),
    [
        (lambda layers, x, edges, batch: layers["a"](x)[edges[0][x[edges[0], 0] > 0]], {}, "cannot be joined"),
        (lambda layers, x, edges, batch: layers["a"](x).flip(0), {}, "cannot be joined"),
        (lambda layers, x, edges, batch: layers["a"](x)[:, 0].argsort(), {}, "cannot be joined"),
        (lambda layers, x, edges, batch, centre: layers["a"](x)[centre], {"centre": draw(5).ptr[:-1]}, "_index"),
    ],
)
def test_what_cannot_be_joined_or_split_is_refused(function, more, cause):
    data = draw(5)
    with pytest.raises(ValueError, match=cause):
        workers_of(Model(function))(data.x, data.edge_index, data.batch, **more)


def test_an_output_that_depends_on_other_graphs_warns():
    data, model = draw(5), workers_of(Model(lambda layers, x, edges, batch: layers["a"](x - x.mean(dim=0))))
    with pytest.warns(UserWarning, match="depends on the other graphs"):
        model(data.x, data.edge_index, data.batch)


def test_a_lazy_layer_is_refused_until_it_has_run():
    layer, data = gnn.SAGEConv(-1, 2), draw(0)
    with pytest.raises(ValueError, match="Run one batch"):
        torchdec.decentralize(layer, torch.optim.SGD(layer.parameters(), 0.1), networks.Ring(3))
    layer(data.x, data.edge_index)
    plain = OfBatch(all_levels, a=layer)
    torch.testing.assert_close(workers_of(plain)(data), plain(data))


def test_with_enough_hops_a_part_gives_its_own_nodes_their_outputs_in_the_whole_graph():
    torch.manual_seed(0)
    graph = Data(torch.randn(60, 3), torch.randint(60, (2, 90)), train_mask=torch.rand(60) < 0.5)
    first, second = gnn.SAGEConv(3, 4), gnn.SAGEConv(4, 2)
    parts = torchdec.partition_graph(graph, 4, hops=2)
    joined = Batch.from_data_list(parts)
    whole, pieces = (second(first(each.x, each.edge_index), each.edge_index) for each in (graph, joined))
    assert [int(part.own_mask.sum()) for part in parts] == [15] * 4
    assert joined.n_id[joined.train_mask].sort().values.tolist() == graph.train_mask.nonzero()[:, 0].tolist()
    torch.testing.assert_close(pieces[joined.own_mask], whole[joined.n_id[joined.own_mask]])


def test_a_shuffled_path_is_cut_in_few_places():
    order = torch.randperm(40, generator=torch.Generator().manual_seed(0))
    path = Data(edge_index=torch.stack([order[:-1], order[1:]]), num_nodes=40)
    assert sum(part.num_edges for part in torchdec.partition_graph(path, 4)) == 39 - 3


@pytest.mark.parametrize(("parts", "cause"), [(5, "at least as many"), (torch.tensor([0, 2, 2]), "1 has no node")])
def test_a_worker_without_a_node_is_refused(parts, cause):
    with pytest.raises(ValueError, match=cause):
        torchdec.partition_graph(Data(torch.ones(3, 1), torch.tensor([[0], [1]])), parts)
