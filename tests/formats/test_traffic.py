import pytest

from tests.formats import samples
from topo.errors import InputError
from topo.formats import load_topology, load_traffic
from topo.graph import Demand

DEMANDS = [Demand("Köln", "Bonn", 1.5), Demand("Bonn", "Zürich", 1200), Demand("Zürich", "Köln", 30)]


@pytest.fixture
def topology(save):
    return load_topology(save(samples.LINKS_CSV, "links.csv"))


@pytest.mark.parametrize("name", samples.TRAFFIC)
def test_formats_agree(save, topology, name, caplog):
    assert load_traffic(save(samples.TRAFFIC[name]), topology) == DEMANDS
    assert not caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "March\nSource;Destination;Demand (Gbps)\nKÖLN;bonn;0,0015\nBonn;Zürich;1,2\nZürich;Köln;30M\nBonn;Köln;0",
        "Köln,Bonn,1.5\nBonn,Zürich,1.2G\nZürich,Köln,30",
        "Köln,Bonn,Zürich\nKöln,0,1.5,0\nBonn,0,0,1200\nZürich,30,0,0",
        "Köln,Bonn,Zürich\n0,1.5,0\n0,0,1200\n30,0,0",
        "Zürich,Bonn,Köln,from\n0,1.5,-,Köln\n1200,-,0,Bonn\n-,0,30,Zürich",
        "kbps;Köln;Bonn;Zürich;Total\nKöln;;1500;;1500\nBonn;;;1200000;1200000\nZürich;30000;;;30000\nTotal;1;2;3;4",
        "0 1.5 0\n0 0 1200\n30 0 0\n",
        "Load in kbit/s\n0 1500 0\n0 0 1200000\n30000 0 0\n",
        "from/to [kbps],Köln,Bonn,Zürich\nKöln,0,1500,0\nBonn,0,0,1200000\nZürich,30000,0,0",
        "Matrix (Gbit/s)\n,Köln,Bonn,Zürich\nKöln,0,0.0015\nBonn,0,0,1.2\nZürich,0.03",
        "src,dst,rate\nKöln,Bonn,0.0015\nBonn,Zürich,1.2\nZürich,Köln,0.03\n# all rates in Gbps",
        "src,dst,rate,unit\nKöln,Bonn,1500,kbps\nBonn,Zürich,1.2,Gbps\nZürich,Köln,30,",
        "Rates in Gbps\nsrc,dst,rate,unit\nKöln,Bonn,1500,kbps\nBonn,Zürich,1.2\nZürich,Köln,30,Mbps",
        "Rates in Gbps\nsrc,dst,mbps\nKöln,Bonn,1.5\nBonn,Zürich,1200\nZürich,Köln,30",
    ],
)
def test_spellings(save, topology, text):
    assert load_traffic(save(text), topology) == DEMANDS


def test_a_matrix_of_switches_named_by_numbers(save):
    topology = load_topology(save("a,b\n1,2\n2,3\n"))
    expected = [Demand("1", "2", 3), Demand("3", "1", 2)]
    assert load_traffic(save(",1,2,3\n1,0,3,0\n2,0,0,0\n3,2,0,0\n"), topology) == expected
    assert load_traffic(save("1,2,3\n0,3,0\n0,0,0\n2,0,0\n"), topology) == expected


@pytest.mark.parametrize("prefix", ["", "s"])
def test_a_matrix_without_names_goes_by_the_switches_numbers(save, prefix):
    topology = load_topology(save(f"a,b\n{prefix}10,{prefix}1\n{prefix}1,{prefix}2\n"))
    assert load_traffic(save("0,0,7\n0,0,0\n0,0,0\n"), topology) == [Demand(f"{prefix}1", f"{prefix}10", 7)]


def test_hosts_stand_for_their_switches(save):
    topology = load_topology(save(samples.TUTORIALS))
    assert load_traffic(save("src,dst,mbps\nh1,h2,4\n"), topology) == [Demand("s2", "s10", 4)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("src,dst,mbps\nKöln,Bonn,1\n\nBon,Köln,2", "line 4: no switch named 'Bon'; did you mean 'Bonn'"),
        ("src,dst,mbps\nKöln,Bonn,", "line 2: mbps is missing"),
        ("src,dst,mbps\nKöln,Bonn,-2", "line 2.*negative"),
        ("src,dst,packets\nKöln,Bonn,2", "line 1.*no column mbps"),
        ("src,dst,rate (pps)\nKöln,Bonn,2", "line 1: 'pps' is not a unit"),
        ("src,dst,mbps\nKöln,Bonn,1e300", "line 2.*larger than the limit"),
        ("In Gbps or kbps\nsrc,dst,rate\nKöln,Bonn,1", "line 1: the unit could be Gbps or kbps"),
        ("src,dst,mbps\n", "no traffic"),
        (",Köln,Bonn\nKöln,0,x\nBonn,1,0", "line 2, column 3"),
        (",Köln,Bonn,Zurich\nKöln,0,1,2\nBonn,1,0,2", "line 1.*did you mean 'Zürich'"),
        ("0 1 2\n1 0 2\n", "2 rows for 3 switches"),
        (samples.REPETITA, "no DEMANDS"),
    ],
)
def test_faults_name_the_row(save, topology, text, message):
    with pytest.raises(InputError, match=message):
        load_traffic(save(text), topology)
