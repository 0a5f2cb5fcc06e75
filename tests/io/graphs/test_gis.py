"""Neighbours as the US Census and GIS programs write them."""

import struct

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import bigglmm
from bigglmm import Graph
from bigglmm.io.graphs.graph import read_graph
from tests.helpers import linear, refused
from tests.io.rows.sites import study


def parameter(result, name):
    return result.variance.set_index("parameter").estimate[name]


def grid(side=5):
    n = side * side
    links = [(i, i + 1) for i in range(n) if i % side < side - 1] + [(i, i + side) for i in range(n - side)]
    links = [(a + 101, b + 101) for a, b in links]
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"area": np.arange(n) + 101, "y": rng.poisson(30 * np.exp(np.sin(np.arange(n) / 4)))})
    return rows, links, sorted(links + [(b, a) for a, b in links])


def assert_same_graph(graph, rows, links):
    right = bigglmm.fit("y ~ icar(area)", rows, family="poisson", graph=links)  # the same links, as pairs
    result = bigglmm.fit("y ~ icar(area)", rows, family="poisson", graph=graph)
    assert parameter(result, "sigma2") == pytest.approx(parameter(right, "sigma2"), rel=1e-5)


def test_a_table_of_neighbours_may_be_a_dbf_file(tmp_path):
    rows, links, both = grid()
    fields = [(b"AREA_ID", 0), (b"NID", 0), (b"WEIGHT", 4)]
    head = struct.pack("<4BIHH20x", 3, 120, 1, 1, len(both), 32 * len(fields) + 33, 10 * len(fields) + 1)
    head += b"".join(struct.pack("<11sc4xBB14x", name, b"N", 10, places) for name, places in fields) + b"\r"
    path = tmp_path / "weights.dbf"
    path.write_bytes(head + "".join(f" {a:10d}{b:10d}{1:10.4f}" for a, b in both).encode() + b"\x1a")
    assert_same_graph(str(path), rows, links)


def test_an_adjacency_list_may_name_each_area_only_on_its_first_line(tmp_path):
    rows, links, both = grid()
    lines = []
    for area in rows.area:
        lines.append(f'"Shire {area}, XY"\t{area}\t"Shire {area}, XY"\t{area}')
        lines += [f'\t\t"Shire {b}, XY"\t{b}' for a, b in both if a == area]
    path = tmp_path / "adjacency.txt"
    path.write_text("\n".join(lines) + "\n")
    assert_same_graph(str(path), rows, links)


def test_naming_the_columns_does_not_make_a_list_of_neighbours_one_area(tmp_path):
    rows, links, both = grid()
    near = [", ".join(str(b) for a, b in both if a == area) for area in rows.area]
    path = tmp_path / "neighbours.csv"
    pd.DataFrame({"code": rows.area, "near": near}).to_csv(path, index=False)
    assert_same_graph(str(path), rows, links)
    assert_same_graph(bigglmm.Graph(str(path), columns=["code", "near"]), rows, links)


def squares(size, origin, gap):
    """Full precision, but every other area stops short of its eastern border by `gap`."""
    i = np.arange(25)
    x, y = (origin[0] + size * np.arange(6)), (origin[1] + size * np.arange(6))
    boxes = shapely.box(x[i % 5], y[i // 5], x[i % 5 + 1] - gap * (i % 2), y[i // 5 + 1])
    pairs = [(a, b) for a in i for b in i[:a] if abs(a % 5 - b % 5) <= 1 and abs(a // 5 - b // 5) <= 1]
    return geopandas.GeoDataFrame({"area": i + 101}, geometry=boxes), [(a + 101, b + 101) for a, b in pairs]


def test_a_gap_of_a_millimetre_does_not_part_towns():
    # 72 links, by the grid's layout. spdep's default snap of 10 mm is for such gaps.
    shapes, links = squares(5000 + np.pi, (330_000 + np.e, 20_000 + np.e), 0.001)
    assert_same_graph(bigglmm.Graph(shapes.set_crs(32654), ids="area"), grid()[0], links)


def in_a_row(column, ids):
    return geopandas.GeoDataFrame({column: ids}, geometry=[shapely.box(k, 0, k + 1, 1) for k in range(6)], crs=3857)


@pytest.mark.parametrize("name", ["areas.gpkg", "areas.shp"])
def test_the_row_numbers_of_a_file_of_polygons_are_not_taken_for_its_ids(name, tmp_path):
    ids = [1, 2, 3, 4, 5, 6]
    if name.endswith(".gpkg"):  # GDAL keeps the primary key apart from the other columns
        in_a_row("id", ids).to_file(tmp_path / name, layer_options={"FID": "id"})
    else:
        in_a_row("ID", ids).to_file(tmp_path / name)
    rows = study(100).assign(area=np.arange(100) % 5 + 1)
    fit = linear("y ~ x + icar(area)", rows, graph=bigglmm.Graph(tmp_path / name, ids="id"))
    assert list(map(int, fit.ranef().index)) == ids


def test_areas_that_meet_at_the_date_line_are_neighbours():
    def square(west):  # cut at 180 degrees, as RFC 7946 asks in 3.1.9
        ring = [[west, -17.5], [west + 1, -17.5], [west + 1, -16.5], [west, -16.5], [west, -17.5]]
        return {"type": "Feature", "properties": {"w": west}, "geometry": {"type": "Polygon", "coordinates": [ring]}}

    wests = [178, 179, -180, -179]
    graph = bigglmm.Graph({"type": "FeatureCollection", "features": list(map(square, wests))}, ids="w")
    assert "3 edges" in str(
        bigglmm.check("y ~ leroux(w)", study().assign(w=wests * 15), family="gaussian", graph=graph)
    )


def links_in(graph):
    found = read_graph(graph)
    return sorted(tuple(sorted(map(int, pair))) for pair in found.ids[found.edges])


@pytest.mark.parametrize("form", ["2010", "2023", "merged cells"])
def test_the_censuss_lists_are_read_by_their_codes(form, tmp_path):
    rows, links, both = grid()
    pairs = sorted(both + [(area, area) for area in rows.area], key=lambda pair: (pair[0], -pair[1]))
    table = pd.DataFrame([(f"Doña {a}, XY", f"0{a}", f"Doña {b}, XY", f"0{b}") for a, b in pairs])
    if form != "2023":
        table.loc[table[1].duplicated(), [0, 1]] = None
        table.loc[table[1] == "0110", 0] = None  # a code without its name
    path = tmp_path / "adjacency.txt"
    if form == "2010":
        table.to_csv(path, sep="\t", header=False, index=False, encoding="latin-1")
        assert links_in(Graph(path, columns=[1, 3])) == sorted(links)
    elif form == "2023":
        header = ["County Name", "County GEOID", "Neighbor Name", "Neighbor GEOID"]
        table.to_csv(path, sep="|", header=header, index=False)
    else:
        table.to_csv(path, header=["name", "code", "name", "code"], index=False)
    assert links_in(path) == sorted(links) and read_graph(path).ids[0] == "0101"


@pytest.mark.parametrize("order", [["code", "near"], ["near", "code"]])
@pytest.mark.parametrize("is_named", [False, True])
def test_a_cell_may_list_only_the_later_neighbours(order, is_named, tmp_path):
    rows, links, _ = grid()
    near = ["; ".join(str(b) for a, b in links if a == area) for area in rows.area]
    pd.DataFrame({"code": rows.area, "near": near})[order].to_csv(path := tmp_path / "a.csv", index=False)
    assert links_in(Graph(path, columns=order if is_named else None)) == sorted(links)


@pytest.mark.parametrize(
    ("line", "said"), [(",103", "other end"), ("101,", "other end"), ("about 101,103", "about 101"), ("inf,103", "inf")]
)
def test_a_damaged_link_is_refused(line, said, tmp_path):
    (path := tmp_path / "a.csv").write_text(pd.DataFrame(grid()[1], columns=["a", "b"]).to_csv(index=False) + line)
    with refused(said):
        read_graph(path)


def test_an_edge_list_may_have_units_totals_and_notes(tmp_path):
    table = pd.DataFrame(grid()[1], columns=["from", "to"]).assign(length=np.arange(40) + 1.5)
    text = table.to_csv(index=False).replace("\n", "\n-,-,km\n", 1)
    (path := tmp_path / "a.csv").write_text(f"{text}Total,,{table.length.sum()}\nSource: the survey,,\n")
    assert links_in(path) == sorted(grid()[1]) and len(read_graph(path).ids) == 25


def test_accents_that_are_composed_in_two_ways_name_one_area():
    assert len(read_graph([("Z\u00fcrich", "Zug"), ("Z\u00fcrich", "Bern"), ("Zu\u0308rich", "Uri")]).ids) == 4


def test_tables_that_hold_no_neighbours_are_refused():
    areas = np.arange(101, 121)
    with refused("no area in common"):
        read_graph(pd.DataFrame({"area": areas, "size": areas * 1.37}))
    with refused("every area to every other"):
        read_graph(pd.DataFrame([(a, b, b - a + 0.5) for a in areas for b in areas if a < b], columns=["a", "b", "km"]))


def test_the_row_numbers_of_a_frame_or_of_geojson_are_not_taken_for_its_ids():
    frame = in_a_row("ID", [11, 12, 13, 14, 15, 16])
    for source in (frame, frame.to_json(), frame.set_index("ID")):
        assert list(read_graph(Graph(source, ids="id")).ids) == list(frame.ID)
    with refused("ids=", "'code'"):
        read_graph(Graph(frame.rename(columns={"ID": "code"})[1:], ids="id"))


@pytest.mark.parametrize("crs", [4326, 2263, None])
def test_a_millimetre_is_bridged_in_any_units(crs):
    metre = {4326: 1 / 111_000, 2263: 3.28, None: 1}[crs]
    shapes, links = squares(60.123456789 * metre, (np.e, np.pi), 0.001 * metre)
    assert links_in(Graph(shapes.set_crs(crs) if crs else shapes, ids="area")) == sorted((b, a) for a, b in links)
