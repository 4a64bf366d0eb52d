"""The TNTP reader gives the right numbers, or names what is wrong."""

import numpy as np
import pytest
import tntp
import traffic

NET = "<NUMBER OF LINKS> 3\n<FIRST THRU NODE> 3\n~ a comment\n"
NET += "1 2 10 1 1 0.15 4 ;\n2 3 10 1 1 0.15 4;\n1\t3 10 1 9 0.15 4 0 0 1 ;\n"
TRIPS = "<TOTAL OD FLOW> 7.0\n<END OF METADATA>\nOrigin 1\n 2 : 2.0; 3:5;\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tntp_files_and_zones_that_carry_no_through_traffic(tmp_path, encoding):
    (tmp_path / "net").write_text(NET, encoding, newline="\r\n")
    (tmp_path / "trips").write_text(TRIPS, encoding)
    np.testing.assert_allclose(
        traffic.equilibrium(tntp.read(tmp_path / "net", tmp_path / "trips"))[0], [2, 0, 5], atol=1e-9
    )


@pytest.mark.parametrize(
    ("net", "trips", "reason"),
    [
        (NET.replace("2 3 10", "2 3 ten"), TRIPS, "net, line 5"),
        (NET[: NET.rindex("1\t3")], TRIPS, "has 2 links"),
        (NET, TRIPS.replace("3:5", "9:5"), "trips, line 4"),
        (NET, TRIPS.replace("3:5;", ""), "has 2 trips"),
    ],
)
def test_a_damaged_tntp_file_is_named(tmp_path, net, trips, reason):
    (tmp_path / "net").write_text(net)
    (tmp_path / "trips").write_text(trips)
    with pytest.raises(ValueError, match=reason):
        tntp.read(tmp_path / "net", tmp_path / "trips")


ROWS = ["1 2 10 3 1 0 4 60 5 1", "1 2 10 7 2 0 4 60 0 1"]  # a fast toll road, and a long free one


@pytest.fixture
def read(tmp_path):
    def read(rows=ROWS, header="", trips="Origin 1\n2 : 6;", **weights):
        (tmp_path / "net").write_text(header + "".join(f"\t{row}\t;\n" for row in rows))
        (tmp_path / "trips").write_text(trips)
        return tntp.read(tmp_path / "net", tmp_path / "trips", **weights)

    return read


@pytest.mark.parametrize(("toll", "length", "flows"), [(0, 0, [6, 0]), (1, 0, [0, 6]), (1, 2, [6, 0])])
def test_tolls_and_lengths_have_weights(read, toll, length, flows):
    net = read(toll_weight=toll, length_weight=length)
    np.testing.assert_array_equal([net.toll, net.length], [[5, 0], [3, 7]])
    np.testing.assert_allclose(traffic.equilibrium(net)[0], flows)


def test_what_is_left_out_is_mentioned(read):
    with pytest.warns(UserWarning, match="tolls on 1 links.*toll_weight"):
        assert not read().surcharge.any()
    with pytest.warns(UserWarning, match="length_weight=0.04"):
        read(header="<DISTANCE FACTOR> 0.04\n", toll_weight=0)


def test_a_subsidy_may_not_make_a_cost_negative(read):
    with pytest.raises(ValueError, match="negative"):
        read([ROWS[0].replace("60 5", "60 -5")], toll_weight=1)


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("separator", ["\t", ";"])
@pytest.mark.parametrize("column", range(1, 9))
def test_a_blank_cell_shifts_no_column(read, column, separator, rows):
    cells = [row.split() for row in ROWS]
    for row in cells[:rows]:
        row[column] = ""
    lines = [separator.join(row) for row in cells]
    if column < tntp.REQUIRED:
        with pytest.raises(ValueError, match=f"line 1: the {tntp.COLUMNS[column]} is blank"):
            read(lines)
    else:
        np.testing.assert_array_equal(read(lines, toll_weight=0).toll, [5 * (column == 7), 0])


def test_tabs_that_only_align_are_no_blank_cells(read):
    net = read([row.replace(" ", "\t\t") for row in ROWS], toll_weight=0)
    np.testing.assert_array_equal([net.free_time, net.toll], [[1, 2], [5, 0]])


def test_infinite_capacity_is_no_congestion(read):
    net = read(["1 2 inf 1 2 1 4", "1 2 1 1 1 1 1"])
    np.testing.assert_allclose(traffic.equilibrium(net)[0], [5, 1])


@pytest.mark.parametrize(
    ("files", "reason"),
    [
        ({"rows": [ROWS[0].replace(" 3 ", "   "), ROWS[1]]}, "line 1: 9 cells, but line 2 has 10"),
        ({"rows": [ROWS[1].replace("7 2", "7 inf")]}, "free-flow time is 'inf'"),
        (
            {"header": "<NUMBER OF ZONES> 2\n", "trips": "<NUMBER OF ZONES> 3\n"},
            "3 zones, but the network has 2",
        ),
        ({"header": "<NUMBER OF ZONES> 1\n"}, "no trip between zones 1 to 1"),
        ({"header": "<FIRST THRU NODE> three\n"}, "<FIRST THRU NODE> is 'three'"),
        ({"trips": "Origin 1\n2 : 6  1 : 3;"}, "line 2: expected 'destination : trips;'"),
        ({"header": "~\tInit\tTerm\tCapacity\tFree flow time\tB\n"}, "no column is titled as the length"),
        ({"trips": "Origin 1 2 : 6;"}, "the origin is"),
        ({"trips": "Origin 1\n1.5 : 6;"}, "the destination is '1.5'"),
    ],
)
def test_nothing_is_lost_silently(read, files, reason):
    with pytest.raises(ValueError, match=reason):
        read(**files)


def test_a_blank_volume_is_not_read_from_the_cost(tmp_path):
    (tmp_path / "flow").write_text("From\tTo\tVolume\tCost\n1 \t2 \t \t6.5\n")
    with pytest.raises(ValueError, match="volume is blank"):
        tntp.read_flows(tmp_path / "flow")


STANDARD = "init_node term_node capacity length free_flow_time b power speed toll link_type".split()
SPELT_OUT = [
    "Init node",
    "Term node",
    "Capacity (veh/h)",
    "Length (ft)",
    "Free Flow Time (min)",
    "B",
    "Power",
]
SPELT_OUT += ["Speed limit", "Toll", "Type"]


@pytest.mark.parametrize("titles", [STANDARD, SPELT_OUT])
@pytest.mark.parametrize("separator", ["\t", " ", ";"])
@pytest.mark.parametrize("mark", ["~ ", ""])
def test_columns_are_taken_by_their_titles(read, titles, separator, mark):
    order = [8, 1, 0, 4, 9, 3, 2, 6, 5, 7]
    rows = [separator.join(row.split()[k] for k in order) for row in ROWS]
    header = (
        f"~ from a survey of the length of each toll road\n{mark}{separator.join(titles[k] for k in order)}\n"
    )
    net = read(rows, header, toll_weight=0)
    columns = [net.tail, net.head, net.capacity, net.length, net.free_time, net.B, net.power, net.toll]
    np.testing.assert_array_equal(columns, [[0, 0], [1, 1], [10, 10], [3, 7], [1, 2], [0, 0], [4, 4], [5, 0]])


def test_an_unknown_column_is_not_the_toll(read):
    titles = [*STANDARD[:8], "critical_speed", "link_type", "lanes"]
    net = read([row + " 2" for row in ROWS], "~\t" + "\t".join(titles) + "\t;\n", toll_weight=1)
    assert not net.surcharge.any()


@pytest.mark.parametrize(
    ("titles", "reason"),
    [
        ([*STANDARD[:7], "toll", "type"], "9 titles, but the rows have 10 cells"),
        ([*STANDARD[:9], "toll"], "two columns are titled as the toll"),
    ],
)
def test_titles_that_do_not_fit_are_refused(read, titles, reason):
    with pytest.raises(ValueError, match=reason):
        read(header="~\t" + "\t".join(titles) + "\n")


@pytest.mark.parametrize(
    "table",
    [
        "~\tTail\tHead\t:\tVolume\tCost\t;\n\t1\t2\t:\t7.5\t3\t;\n",
        "From To Cost Volume\n1 2 3 7.5\n",
        "1 2 7.5 3\n",
    ],
)
def test_a_flow_file_whose_counts_are_not_stated(tmp_path, table):
    header = "<NUMBER OF ZONES> -1\n<FIRST THRU NODE> -1\n<NUMBER OF LINKS> -1\n<END OF METADATA>\n"
    (tmp_path / "flow").write_text(header + table)
    assert tntp.read_flows(tmp_path / "flow").tolist() == [7.5]


def test_a_link_of_capacity_zero_is_closed_unless_it_has_no_congestion(read):
    with pytest.warns(UserWarning, match="1 links .* left out as closed. The first is on line 1"):
        net = read(["1\t2\t0\t0\t\t0.15\t4", "1 2 0 1 3 0 4", "1 2 1 1 1 1 1"])
    np.testing.assert_allclose(traffic.equilibrium(net)[0], [4, 2])


def test_nodes_with_any_numbers(read):
    rows = ["2000000000 70 1 1 1 0 1", "70 900 1 1 1 0 1", "2000000000 900 1 1 1 1 1"]
    trips = "<NUMBER OF ZONES> 2\nOrigin 2000000000\n900 : 6;"
    net = read(rows, "<NUMBER OF ZONES> 3\n", trips)
    assert [net.label(node) for node in net.tail] == [2000000000, 70, 2000000000]
    np.testing.assert_allclose(traffic.equilibrium(net)[0], [5, 5, 1])
    with pytest.raises(ValueError, match="the zone 901 is not on any open link"):
        read(rows, trips=trips.replace("900", "901"))


def test_times_that_were_computed_as_speed_over_length_are_explained(read):
    with pytest.raises(ValueError, match="line 2: .* speed / length"):
        read(["1 2 900 0.5 60 0.15 4 30 0 1", "2 3 900 0.0 inf 0.15 4 30 0 1"])
