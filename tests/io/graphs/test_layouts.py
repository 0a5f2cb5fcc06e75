"""Tables of neighbours and polygons, as GIS programs write them."""

import csv
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import bigglmm
from bigglmm import Graph
from bigglmm.io.graphs.graph import read_graph
from tests.helpers import command, linear, noise, refused
from tests.servers import website

SIDE = 8
CELLS = [(i + 1, i // SIDE, i % SIDE) for i in range(SIDE**2)]
LINKS = pd.DataFrame(
    [(a, b) for a, r, c in CELLS for b, s, d in CELLS if abs(r - s) + abs(c - d) == 1], columns=["src", "nbr"]
)
MATRIX = pd.crosstab(LINKS.src, LINKS.nbr)
LISTS = LINKS.groupby("src").nbr.apply(list)
LAYOUTS = {
    "a row number first": LINKS.assign(LENGTH=1.5).set_axis(LINKS.index + 1).rename_axis("OBJECTID").reset_index(),
    "every pair, with 0 or 1": MATRIX.stack().rename("adjacent").reset_index(),
    "a matrix with names": MATRIX.add_prefix("V").reset_index(),
    "a list in a cell": LISTS.map(lambda ids: ",".join(map(str, ids))).reset_index(),
}


def areal(graph):
    risk = [np.exp(2 + 0.6 * np.sin(r / 2) + 0.6 * np.cos(c / 2)) for _, r, c in CELLS]
    rows = pd.DataFrame({"area": MATRIX.index, "y": np.random.default_rng(0).poisson(risk)})
    return list(bigglmm.fit("y ~ leroux(area)", rows, family="poisson", graph=graph).variance.estimate)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_neighbour_table_is_the_same_graph_in_any_layout(layout, tmp_path):
    LAYOUTS[layout].to_csv(tmp_path / "neighbours.csv", index=False)
    assert areal(tmp_path / "neighbours.csv") == pytest.approx(areal(LINKS))


def test_an_area_that_one_link_spells_otherwise_is_not_silently_another_area():
    links = LINKS.query("src < nbr").map("Ward{}".format)
    rows = pd.DataFrame({"area": MATRIX.index.map("Ward{}".format), "y": np.random.default_rng(0).poisson(8, SIDE**2)})
    links.iloc[40, 0] = links.iloc[40, 0].upper()
    with refused("WARD", "two areas"):
        bigglmm.fit("y ~ icar(area)", rows, family="poisson", graph=links)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["areas.shp", "areas.gpkg"])
def test_a_file_of_polygons_is_a_graph(name, tmp_path):
    import geopandas
    import shapely

    squares = [shapely.box(c, r, c + 1, r + 1) for _, r, c in CELLS]
    areas = geopandas.GeoDataFrame({"code": MATRIX.index}, geometry=squares, crs=3857)
    areas.to_file(tmp_path / name)
    assert areal(bigglmm.Graph(tmp_path / name, ids="code")) == pytest.approx(areal(bigglmm.Graph(areas, ids="code")))


@pytest.mark.parametrize("rounded", [False, True])
def test_areas_that_share_a_border_but_no_corner_are_neighbours(rounded):
    import geopandas
    import shapely

    wall = [shapely.box(c + 0.37 * (r % 2), r, c + 1 + 0.37 * (r % 2), r + 1) for r in range(8) for c in range(8)]
    links = [(a, b) for a in range(64) for b in range(a) if wall[a].intersects(wall[b])]  # 161, exact on these axes
    shapes = geopandas.GeoSeries(wall, crs=32755).scale(1000, 1000, origin=(0, 0)).rotate(20, origin=(0, 0))
    shapes = shapes.translate(5e5, 6e6)  # no gap is as wide as a nanometre
    if rounded:  # degrees to six places, as GeoJSON has them
        shapes = geopandas.GeoSeries(shapely.transform(shapes.to_crs(4326).values, lambda at: at.round(6)), crs=4326)
    risk = np.exp([2 + 0.6 * np.sin(i // 8 / 2) + 0.6 * np.cos(i % 8 / 2) for i in range(64)])
    rows = pd.DataFrame({"area": range(64), "y": np.random.default_rng(0).poisson(risk)})
    graph = bigglmm.Graph(geopandas.GeoDataFrame({"code": range(64)}, geometry=shapes), ids="code")
    right = bigglmm.fit("y ~ icar(area)", rows, family="poisson", graph=links)
    fit = bigglmm.fit("y ~ icar(area)", rows, family="poisson", graph=graph)
    assert list(fit.variance.estimate) == pytest.approx(list(right.variance.estimate))


def edges(graph, names=str):
    found = read_graph(graph)
    assert not [note for note in found.notes if note.warning]
    return {frozenset(map(names, pair)) for pair in found.ids[found.edges].tolist()}


def more_layouts(links):
    matrix, lists = pd.crosstab(links.src, links.nbr), links.groupby("src").nbr.apply(list)
    across = pd.DataFrame(lists.tolist(), lists.index, dtype=object).add_prefix("n")
    pairs, half = matrix.stack().rename("touch").reset_index(), links[links.src < links.nbr]
    return {
        "ArcGIS": links.assign(LENGTH=np.resize([0, 2.5], len(links)), NODE_COUNT=np.resize([1, 0], len(links)))
        .set_axis(links.index + 1)
        .rename_axis("OBJECTID")
        .reset_index(),
        "an id first": half.reset_index(drop=True).rename_axis("id").reset_index(),
        "names between": links.assign(name="in " + links.src.astype(str), other="by " + links.nbr.astype(str))[
            ["src", "name", "nbr", "other"]
        ],
        "weights": half.assign(w=1, kind="rook", since="01/02/2020"),
        "true or false": pairs.assign(touch=pairs.touch > 0).rename(columns={"touch": "z"}),
        "half of all pairs": pairs[pairs.src < pairs.nbr],
        "a shuffled matrix": matrix.sample(frac=1, random_state=0).reset_index(),
        "a standardised matrix": matrix.div(matrix.sum(axis=1), axis=0).reset_index(),
        "Python lists": lists.reset_index(),
        "semicolons": lists.map(lambda ids: "; ".join(map(str, ids)))
        .reset_index()
        .assign(n=lists.map(len).values)[["src", "n", "nbr"]],
        "across": across.reset_index(),
        "across, counted": pd.concat([lists.map(len), across], axis=1).reset_index(),
        "across, padded": across.where(across.notna(), 0).reset_index(),
    }


@pytest.mark.slow
@pytest.mark.parametrize("names", [int, "Ward {}".format, "{:03}".format])
@pytest.mark.parametrize("layout", more_layouts(LINKS))
def test_more_layouts_as_frames_and_files(layout, names, tmp_path):
    table, expected = more_layouts(links := LINKS.map(names))[layout], {frozenset(map(str, p)) for p in links.values}
    table.to_csv(tmp_path / "a.csv", index=False)
    table.to_csv(tmp_path / "b.csv", sep=";", quoting=csv.QUOTE_NONNUMERIC)
    forms = [tmp_path / "a.csv", tmp_path / "b.csv"]
    if "padded" not in layout or names is int:
        table.rename(columns=str).to_parquet(tmp_path / "c.parquet", index=False)
        forms += [table, tmp_path / "c.parquet"]
    for form in forms:
        assert edges(form) == expected, form


@pytest.mark.slow
def test_tables_without_a_header_or_with_an_index(tmp_path):
    (tmp_path / "ragged.csv").write_text("".join(f"{a},{','.join(map(str, b))}\n" for a, b in LISTS.items()))
    MATRIX.to_csv(tmp_path / "bare.csv", header=False, index=False)
    MATRIX.to_csv(tmp_path / "header.csv", index=False)
    for graph in (tmp_path / "ragged.csv", tmp_path / "header.csv", LISTS, MATRIX, MATRIX.stack().to_frame("w")):
        assert edges(graph) == edges(LINKS)
    assert edges(Graph(tmp_path / "bare.csv", ids=MATRIX.index)) == edges(LINKS)


def test_a_chain_with_weights_is_not_taken_for_numbered_rows():
    chain = pd.DataFrame({"a": range(1, 30), "b": range(2, 31)})
    for weights in (1, 0.5, np.resize([1, 2, 3], 29)):
        assert edges(chain.assign(w=weights)) == edges(chain)


def test_a_doubtful_column_draws_a_warning_whose_remedy_works():
    table = LINKS.assign(river=(LINKS.src + LINKS.nbr) % 5 // 4)
    assert "columns=['src', 'nbr', 'river']" in read_graph(table).notes[-1].sentence()
    assert edges(Graph(table, columns=["src", "nbr"])) == edges(LINKS)
    assert edges(Graph(table, columns=["src", "nbr", "river"])) == edges(LINKS[table.river > 0])
    rows = pd.DataFrame({"area": MATRIX.index, "y": noise(64)})
    report = bigglmm.check("y ~ icar(area)", rows, family="gaussian", graph=LAYOUTS["every pair, with 0 or 1"])
    assert "from 'src' to 'nbr', where 'adjacent' is not 0" in str(report)


def squares(gap=0.0):
    shapes = [shapely.box(c, r, c + 1 - gap, r + 1 - gap) for _, r, c in CELLS]
    return geopandas.GeoDataFrame({"code": MATRIX.index}, geometry=shapes, crs=3857)


@pytest.mark.slow
def test_polygons_in_any_file_give_a_graph_and_a_map(tmp_path):
    areas, rows = squares(), pd.DataFrame({"area": MATRIX.index, "y": noise(64)})
    areas.to_parquet(tmp_path / "areas.parquet")
    for name in ("areas.shp", "areas.gpkg", "areas.geojson"):
        areas.to_file(tmp_path / name)
    with zipfile.ZipFile(tmp_path / "areas.zip", "w") as archive:
        for suffix in ("shp", "shx", "dbf"):
            archive.write(tmp_path / f"areas.{suffix}", f"areas.{suffix}")
    fit = linear("y ~ (1 | area)", pd.concat([rows, rows.assign(y=rows.y + noise(128)[64:])]))
    with website({f"/{path.name}": path.read_bytes() for path in tmp_path.iterdir()}) as site:
        for suffix in ("shp", "gpkg", "parquet", "zip", "geojson"):
            for path in (tmp_path / f"areas.{suffix}", f"{site.url}/areas.{suffix}"):
                assert edges(Graph(path, ids="code")) == edges(Graph(areas, ids="code"))
            assert len(fit.plot.map(geometry=path).collections[0].get_paths()) == 64
    rows.to_csv(tmp_path / "rows.csv")
    flags = ["--family=gaussian", "--graph", tmp_path / "areas.shp", "--graph-ids=code", "--graph-tolerance=1.2"]
    assert "within 1.2" in command("check", "y ~ icar(area)", tmp_path / "rows.csv", *flags).stdout


def test_a_narrow_gap_is_refused_with_the_tolerance_that_bridges_it():
    apart = squares(7e-4 * np.pi / 3)
    apart = apart.set_geometry(apart.scale(1000, 1000, origin=(0, 0)))
    with refused("112 pairs", "tolerance=0.81"):
        read_graph(Graph(apart, ids="code"))
    assert edges(Graph(apart, ids="code", tolerance=0.81)) == edges(LINKS)
    assert not edges(Graph(apart, ids="code", tolerance=0))


def test_edge_lists_as_r_and_spreadsheets_leave_them(tmp_path):
    (path := tmp_path / "a.csv").write_text("Areas,,Values\n" + LINKS.assign(length=1.5).to_csv(index=False))
    assert edges(path) == edges(LINKS)
    path.write_text((LINKS + 99_999).to_csv(index=False).replace("100000", "1e+05"))
    assert edges(path) == edges(LINKS + 99_999)
    path.write_text(LINKS.to_csv(index=False) + "#REF!,3\n")
    with refused("#REF!"):
        areal(path)


@pytest.mark.slow
@pytest.mark.parametrize("names", [["from", "to", "weight"], ["p", "q", "r"]])
def test_a_small_weighted_graph_is_its_first_two_columns(names):
    for seed in range(300):
        rng = np.random.default_rng(seed)
        n = rng.integers(5, 16)
        pairs = [(j, 1 if seed % 3 == 0 else rng.integers(1, j)) for j in range(2, n + 1)] + [(1, n - 1)] * (seed % 2)
        table = pd.DataFrame(sorted(pair[:: 1 if seed % 5 else -1] for pair in pairs), columns=names[:2])
        found = read_graph(table.assign(**{names[2]: rng.integers(1, 6, len(table))}))
        np.testing.assert_array_equal(found.edges, read_graph(table).edges, str(seed))


def test_a_count_last_names_first_and_an_island():
    across = pd.DataFrame(LISTS.tolist(), LISTS.index, dtype=object).assign(num=LISTS.map(len)).reset_index()
    census = LINKS.assign(name=(LINKS.src % 50).map("n{}".format), other=(LINKS.nbr % 50).map("n{}".format))
    assert edges(across) == edges(census[["name", "src", "other", "nbr"]]) == edges(LINKS)
    assert 99 in read_graph(pd.concat([LINKS, pd.DataFrame({"src": [99]})])).ids


def assert_is_the_grid(path):
    graph, right = read_graph(path), read_graph(LINKS)
    assert len(graph.ids) == len(right.ids) and len(graph.edges) == len(right.edges)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Total", "n"])
@pytest.mark.parametrize("margins", ["row", "column", "row and column"])
@pytest.mark.parametrize("prefix", ["", "A"])
def test_a_matrix_is_read_without_its_margins(prefix, margins, name, tmp_path):
    table = MATRIX.rename(index=lambda j: f"{prefix}{j}", columns=lambda j: f"{prefix}{j}").rename_axis(None)
    if "column" in margins:
        table[name] = table.sum(axis=1)
    if "row" in margins:
        table.loc[name] = table.sum()
    table.to_csv(path := tmp_path / "matrix.csv")
    assert_is_the_grid(path)


def test_a_matrix_with_a_column_that_is_no_area_and_no_sum_is_refused(tmp_path):
    MATRIX.add_prefix("A").add_prefix("A", axis=0).assign(size=7).to_csv(path := tmp_path / "matrix.csv")
    with refused("looks like a matrix"):
        read_graph(path)


@pytest.mark.parametrize("prefix", ["", "A"])
def test_a_repeated_header_is_no_link(prefix, tmp_path):
    links = (prefix + LINKS.astype(str)).set_axis(["from", "to"], axis=1)
    (path := tmp_path / "links.csv").write_text(links[:90].to_csv(index=False) + links[90:].to_csv(index=False))
    assert_is_the_grid(path)
