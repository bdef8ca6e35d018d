import networkx as nx
import oracles
import pytest
from data import assert_same

import radialis as rd
from radialis.instances import to_networkx


def ring():
    graph = nx.cycle_graph(["a", "b", "c", "d"])
    nx.set_edge_attributes(graph, 2.0, "r_ohm")
    nx.set_edge_attributes(graph, 1.0, "x_ohm")
    graph.add_nodes_from("bcd", load_kw=100, load_kvar=50)
    graph.add_node("a", source=True)
    graph.add_edge("c", "d", closed=False)
    return graph


@pytest.mark.parametrize("seed", range(4))
def test_round_trip_keeps_parallel_branches_and_their_direction(seed):
    net = oracles.random_network(seed, ["parallel", "taps", "charging", "generation", "sources", "fixed"])
    assert_same(rd.load(to_networkx(net)), net)


def test_closed_edges_of_a_result_are_a_tree():
    graph = rd.evaluate("case33bw", [7, 9, 14, 32, 37]).to_networkx()
    opened = [edge for edge in graph.edges if not graph.edges[edge]["closed"]]
    assert sorted(key for _, _, key in opened) == [7, 9, 14, 32, 37]
    assert nx.is_tree(nx.restricted_view(graph, [], opened))


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph])
def test_graph_made_by_hand(kind):
    graph = kind(ring())
    net = rd.load(graph, base_kv=10)
    assert nx.utils.graphs_equal(graph, kind(ring()))
    same = oracles.network(
        [(0, 1, 0.02, 0.01), (1, 2, 0.02, 0.01), (0, 3, 0.02, 0.01)], [0, *[0.1 + 0.05j] * 3]
    )
    assert rd.evaluate(net).loss_kw == pytest.approx(oracles.power_flow(same, same.closed).loss_kw)


def test_faults_name_the_edge():
    graph = ring()
    del graph.edges["b", "c"]["r_ohm"]
    with pytest.raises(rd.InputError, match="Graph edge b-c: r_ohm is empty"):
        rd.load(graph, base_kv=10)
    with pytest.raises(rd.InputError, match="no edges"):
        rd.load(nx.Graph())
