import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import bigglmm
from bigglmm import BigGLMMWarning, Graph
from bigglmm.findings.inference import Overdispersion
from bigglmm.io.graphs.graph import read_graph
from tests import dense
from tests.helpers import assert_same, fit_car, lattice, may_warn, noted, refused, study

ROWS, EDGES = study(), lattice()
LISTS = {
    int(a): [int(b) for b in others] for a, others in nx.to_dict_of_lists(nx.Graph(EDGES.to_numpy().tolist())).items()
}
MATRIX = (dense.laplacian(EDGES, np.arange(1, 26)) < 0) * 1


@pytest.fixture(scope="module")
@may_warn(Overdispersion)
def clean():
    return fit_car(ROWS)


def squares():
    def square(a):
        x, y = divmod(a - 1, 5)
        return {"type": "Polygon", "coordinates": [[[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]]]}

    return {
        "type": "FeatureCollection",
        "features": [{"properties": {"code": a}, "geometry": square(a)} for a in range(1, 26)],
    }


@pytest.mark.parametrize(
    ("name", "areas", "edges"),
    [
        ("columbus.gal", 49, 115),
        ("NY_nb.gal", 281, 761),
        ("us48_q.GAL", 48, 107),
        ("baltk4.GWT", 211, 512),
        ("germany.graph", 544, 1416),
    ],
)
def test_real_files_have_their_known_areas_and_edges(name, areas, edges, shared):
    graph = read_graph(Graph(shared / "graphs" / name, symmetrize=name.endswith("GWT")))
    assert (len(graph.ids), len(graph.edges)) == (areas, edges)


def test_the_scottish_files_give_one_graph(shared):
    listed = read_graph(Graph(shared / "scotlip" / "edges_islands.csv", ids=range(1, 57)))
    for name in ("scotland_islands.bugs.txt", "scotland_islands.graph"):
        graph = read_graph(shared / "graphs" / name)
        assert (
            np.array_equal(graph.ids, listed.ids)
            and np.array_equal(graph.edges, listed.edges)
            and len(graph.edges) == 117
        )
    with refused("180", "symmetrize"):
        read_graph(shared / "graphs" / "baltk4.GWT")


@may_warn(Overdispersion)
def test_every_form_is_joined_by_id(clean, tmp_path):
    order = np.random.default_rng(0).permutation(25)
    EDGES.to_csv(tmp_path / "bare.csv", index=False, header=False)
    EDGES.to_parquet(tmp_path / "edges.parquet")
    (tmp_path / "g.gal").write_text(
        "25\n" + "".join(f"{a} {len(LISTS[a])}\n{' '.join(map(str, LISTS[a]))}\n" for a in order + 1), "utf-16"
    )
    weights = libpysal.weights.W(LISTS)
    weights.transform = "r"
    forms = [
        EDGES.astype(str),
        EDGES.to_numpy().tolist(),
        LISTS,
        {"area": LISTS},
        nx.Graph(LISTS),
        weights,
        libpysal.graph.Graph.from_W(weights),
    ]
    forms += [
        Graph(sparse.csr_matrix(MATRIX[order][:, order]), order + 1),
        pd.DataFrame(MATRIX, range(1, 26), range(1, 26)),
    ]
    for graph in (*forms, *tmp_path.iterdir()):
        assert_same(fit_car(ROWS, graph=graph), clean)
    texts = fit_car(ROWS.astype({"area": str}))
    assert texts.ranef().loc["12", "estimate"] == pytest.approx(clean.ranef().loc[12, "estimate"])


@may_warn(Overdispersion)
def test_ids_that_are_not_in_the_graph_are_named():
    with refused("'01'", "'1'", "padding"):
        fit_car(ROWS.assign(area=ROWS["area"].map("{:02}".format)))
    with refused("'26'", "not in the graph"):
        fit_car(ROWS.assign(area=ROWS["area"] + 5))
    with refused("'99'"):
        fit_car(rows := ROWS.assign(area=ROWS["area"].mask(ROWS.index < 9, 99)), graph=LISTS)
    with pytest.warns(BigGLMMWarning, match="islands: '99'"):
        assert_same(fit_car(rows), fit_car(rows, graph=LISTS | {99: []}))


@may_warn(Overdispersion)
def test_a_graph_by_position_needs_its_ids(clean, tmp_path):
    path = tmp_path / "g.graph"
    lines = [f"{a - 1} {len(LISTS[a])} {' '.join(str(b - 1) for b in LISTS[a])}" for a in range(1, 26)]
    path.write_text("\n".join(["25", *lines]))
    assert_same(fit_car(ROWS, graph=Graph(path, ids=range(1, 26))), clean)
    for graph in (path, MATRIX, sparse.csr_matrix(MATRIX)):
        with refused("ids="):
            fit_car(ROWS, graph=graph)
    with refused("24 values", "25 areas"):
        read_graph(Graph(path, ids=range(1, 25)))
    for text, words in (
        ("\n".join(["26", *lines]), ["Line 1 ", "26"]),
        ("\n".join(["25", *lines[:3], "3 5 2 4", *lines[4:]]), ["Line 5 ", "5"]),
    ):
        path.write_text(text)
        with refused(*words):
            read_graph(path)


@may_warn(Overdispersion)
def test_each_component_sums_to_zero_and_islands_are_named():
    graph = {a: [b for b in others if 25 not in (a, b) and (a <= 10) == (b <= 10)] for a, others in LISTS.items()}
    fit = fit_car(ROWS, 'y ~ icar(area, islands="zero")', graph=graph)
    b = fit.ranef()["estimate"]
    np.testing.assert_allclose([b.loc[:10].sum(), b.loc[11:24].sum(), b[25]], 0, atol=1e-10)
    assert noted(fit, "3 components", "'25'")
    for term in ("icar(area)", "icar(area, scale=True)", "bym2(area)", "leroux(area)"):
        assert abs(fit_car(ROWS, f"y ~ {term}", graph=graph).ranef()["estimate"][25]) > 0.01


@may_warn(Overdispersion)
def test_an_area_with_no_rows_stays_in_the_field(clean):
    fit = fit_car(ROWS[ROWS["area"] != 13])
    effects, share = fit.ranef(), fit.variance["estimate"][1]
    assert effects["estimate"][13] == pytest.approx(share * effects["estimate"][LISTS[13]].sum() / (1 + 3 * share))
    assert effects["se"].idxmax() == 13
    assert np.isfinite(fit.predict(ROWS[ROWS["area"] == 13])).all().all()


@may_warn(Overdispersion)
def test_repeats_and_loops_are_ignored_and_one_sided_links_refused(clean):
    messy = pd.concat([EDGES, EDGES[:9].set_axis(["to", "from"], axis=1), pd.DataFrame({"from": [3], "to": [3]})])
    assert_same(fit_car(ROWS, graph=messy), clean)
    assert_same(fit_car(ROWS, graph=Graph(MATRIX / MATRIX.sum(1)[:, None], range(1, 26))), clean)
    with refused("2 lists 1", "symmetrize"):
        fit_car(ROWS, graph=(lists := LISTS | {1: [6]}))
    assert_same(fit_car(ROWS, graph=Graph(lists, symmetrize=True)), clean)


def test_polygons_that_share_a_point_are_neighbours():
    assert len(read_graph(Graph(squares(), ids="code")).edges) == 40 + 32


@may_warn(Overdispersion)
def test_two_terms_may_each_have_a_graph():
    chain = {t: [u for u in (t - 1, t + 1) if 0 <= u < 8] for t in range(8)}
    fit = fit_car(ROWS, "y ~ leroux(area) + icar(t)", graph={"area": EDGES, "t": chain})
    assert_same(fit, fit_car(ROWS, "y ~ leroux(area) + rw1(t)"))
    with refused("graph={"):
        bigglmm.fit("y ~ leroux(area) + icar(t)", ROWS, family="poisson", graph=EDGES)


def test_an_edge_list_with_text_at_one_end_only(tmp_path):
    (tmp_path / "edges.csv").write_text("from,to\n1,2A\n1,3\n3,2A\n")
    graph = read_graph(tmp_path / "edges.csv")
    assert (list(graph.ids), len(graph.edges)) == (["1", "2A", "3"], 3)
