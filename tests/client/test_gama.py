"""GNU Gama's XML: every convention describes the same ground, and nothing is lost in silence."""

import numpy as np
import pytest

from geocov.client.importer.files import link, read_files
from geocov.client.importer.records import ReadOptions
from geocov.engine.errors import InputError
from tests.client.jobs import covariance

AB = '<point id="A" x="0" y="0" fix="xy"/><point id="B" adj="xy"/>\n'
SIGHT = '<obs from="A"><distance to="B" val="10" stdev="5"/></obs>\n'


def document(body, network="", defaults=""):
    return (
        f'<gama-local xmlns="http://www.gnu.org/software/gama/gama-local"><network {network}>'
        f"<points-observations {defaults}>\n{body}</points-observations></network></gama-local>"
    )


def read(text):
    survey = read_files({"a.gkf": text.encode() if isinstance(text, str) else text}, ReadOptions())
    link(survey)
    return survey


@pytest.mark.parametrize("axes", ["ne", "sw", "es", "wn", "en", "nw", "se", "ws"])
@pytest.mark.parametrize("hand", ["left", "right"])
def test_axes_and_handedness(axes, hand):
    compass = {"e": [1, 0], "n": [0, 1], "w": [-1, 0], "s": [0, -1]}
    turn = np.array([compass[letter] for letter in axes])
    x, y = turn @ [30, 40]
    (xx, xy), (_, yy) = turn @ [[4, 1], [1, 9]] @ turn.T
    gon = 50 if hand == "left" else 350
    body = f"""{AB}<coordinates><point id="C" x="{x}" y="{y}" adj="xy"/>
        <cov-mat dim="2" band="1">{xx} {xy} {yy}</cov-mat></coordinates>
        <obs from="A"><direction to="B" val="{gon}" stdev="10"/>
        <azimuth to="B" val="{gon}" stdev="10"/>
        <angle bs="C" fs="B" val="{gon}" stdev="10"/></obs>"""
    survey = read(document(body, f'axes-xy="{axes}" angles="{hand}-handed"'))
    point = survey.points[2]
    assert (point.xy, point.role) == ((30, 40), "weighted")
    assert point.cov == pytest.approx((4e-6, 1e-6, 9e-6))
    assert [o.value for o in survey.observations] == pytest.approx([45] * 3)
    assert survey.observations[2].points == ("A", "B", "C")


def test_units_defaults_and_sets():
    body = f"""{AB}
        <obs from="A"><direction to="B" val="63.9347"/><distance to="B" val="2000"/></obs>
        <obs from="A"><direction to="B" val="57-32-28.428" stdev="3.24"/></obs>
        <obs from="A"><direction to="B" val="57-32-28.428"/><distance from="B" to="A" val="5"/>
        <cov-mat dim="2" band="0">10.4976 25</cov-mat></obs>"""
    found = read(document(body, defaults='direction-stdev="10" distance-stdev="5 3 2"'))
    same = pytest.approx((57.54123, 0.0009))  # the manual's example of one direction in two units
    assert [(o.value, o.sd) for o in found.observations] == [
        same,
        pytest.approx((2000, 0.017)),
        same,
        same,
        pytest.approx((5, 0.005)),
    ]
    assert [o.set_name for o in found.observations] == ["1", None, "2", "3", None]


def test_roles():
    body = """<point id="A" x="1" y="2" fix="XY" adj="xy"/><point id="B" x="3" y="4" adj="XYz"/>
        <point id="C" x="5" y="6"/><point id="C" adj="xyZ"/>"""
    found = [(point.role, point.xy) for point in read(document(body)).points]
    assert found == [("fixed", (2, 1)), ("datum", (4, 3)), ("free", (6, 5))]


def test_what_gama_itself_leaves_out_is_named():
    body = f"""{AB}<point id="H" z="5" fix="z"/><point id="U" adj="xy"/>
        <obs from="A"><distance to="B" val="10"/>
        <s-distance to="B" val="11"/>
        <distance to="H" val="12"/>
        <distance to="absent" val="12"/>
        <cov-mat dim="4" band="1">4 1 4 0 4 0 4</cov-mat></obs>"""
    survey = read(document(body))
    assert [(o.target, o.sd) for o in survey.observations] == [("B", 0.002)]
    assert [point.name for point in survey.points] == ["A", "B", "H"]
    for words in [
        ("no observation", '"U"'),
        ("observations of", '"A" on line 5'),
        ("observations of", '"H" on line 6'),
        ("observations of", '"absent" on line 7'),
    ]:
        assert any(all(word in note for word in words) for note in survey.notes()), words


def test_heights_and_their_observations():
    body = """<point id="A" x="0" y="0" z="10" fix="xy" adj="Z"/><point id="B" adj="xyz"/>
        <point id="M" z="7" fix="z"/>
        <obs from="A" from_dh="1.5"><s-distance to="B" val="1000" to_dh="1.3"/>
        <z-angle to="B" val="301" from_dh="1.6"/></obs>
        <height-differences><dh from="M" to="B" val="-2" dist="0.25"/></height-differences>"""
    text = document(body, defaults='distance-stdev="2 3" zenith-angle-stdev="10"')
    survey = read(text.replace("<points-", '<parameters sigma-apr="3"/><points-', 1))
    assert [(p.role, p.height, p.height_role) for p in survey.points] == [
        ("fixed", 10, "datum"),
        ("free", None, None),
        ("free", 7, "fixed"),
    ]
    assert [o.kind for o in survey.observations] == [
        "slope_distance",
        "zenith",
        "height_difference",
    ]
    found = [(o.value, o.sd, o.instrument_height, o.target_height) for o in survey.observations]
    expected = [(1000, 0.005, 1.5, 1.3), (89.1, 0.0009, 1.6, 0), (-2, 0.0015, 0, 0)]
    assert found == [pytest.approx(each) for each in expected]
    assert survey.settings["curvature"][0] is False


@pytest.mark.parametrize(
    ("parameters", "radius"),
    [
        ("", None),
        ('ellipsoid="grs80"', 6_378_101),  # at 45°
        ('latitude="0"', 6_356_752),  # the semi-minor axis
        ('latitude="-100" ellipsoid="bessel"', 6_398_787),  # the polar radius of curvature
        ('latitude="90-00-00" ellipsoid="bessel"', 6_398_787),
    ],
)
def test_latitude_and_ellipsoid_say_where_plumb_lines_meet(parameters, radius):
    body = """<point id="A" x="0" y="0" z="1" fix="xyz"/><point id="B" adj="xyz"/>
        <obs from="A"><z-angle to="B" val="99" stdev="5"/></obs>"""
    survey = read(document(body).replace("<points-", f"<parameters {parameters}/><points-", 1))
    assert survey.settings["plumb_radius"][0] == pytest.approx(radius, abs=1)


@pytest.mark.parametrize("axes", ["ne", "sw", "es", "ws"])
def test_vectors_and_correlated_positions_are_turned_with_their_covariance(axes):
    compass = {"e": [1, 0, 0], "n": [0, 1, 0], "w": [-1, 0, 0], "s": [0, -1, 0]}
    turn = np.kron(np.eye(2), [*(compass[letter] for letter in axes), [0, 0, 1]])
    root = np.random.default_rng(1).normal(size=(6, 6))
    truth, cov = np.array([1.0, 2, 3, 4, 5, 6]), root @ root.T
    a, b, c, d, e, f = turn @ truth
    upper = " ".join(map(str, (turn @ cov @ turn.T)[np.triu_indices(6)]))
    matrix = f'<cov-mat dim="6" band="5">{upper}</cov-mat>'
    body = f"""<coordinates><point id="A" x="{a}" y="{b}" z="{c}" adj="xyz"/>
        <point id="B" x="{d}" y="{e}" z="{f}" adj="xyz"/>{matrix}</coordinates>
        <vectors><vec from="A" to="B" dx="{a}" dy="{b}" dz="{c}"/>
        <vec from="B" to="A" dx="{d}" dy="{e}" dz="{f}"/>{matrix}</vectors>"""
    survey = read(document(body, f'axes-xy="{axes}"'))
    for rows in (survey.observations[:6], survey.observations[6:]):
        rows = sorted(rows, key=lambda o: (o.station, "enh".index(o.kind[0])))
        assert [o.value for o in rows] == pytest.approx(truth)
        assert covariance(rows, survey) == pytest.approx(cov * 1e-6)


@pytest.mark.parametrize(
    ("declared", "real"),
    [("cp-1250", "cp1250"), ("GBK", "gbk"), ("UTF-16", "utf-16"), ("UTF-16", "utf-8")],
)
def test_declared_encodings(declared, real):
    text = f'<?xml version="1.0" encoding="{declared}"?>' + document(AB.replace("B", "Bé"))
    assert read(text.encode(real)).points[1].name == "Bé"


def test_an_old_doctype_is_accepted_and_not_fetched():
    text = '<!DOCTYPE gama-local SYSTEM "absent.dtd">' + document(AB + SIGHT)
    assert len(read(text).observations) == 1


NESTED = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(12))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f'<!DOCTYPE a [<!ENTITY e0 "ha">{NESTED}]><gama-local>&e12;</gama-local>', "entities"),
        ('<!DOCTYPE a [<!ENTITY % e SYSTEM "absent.dtd">%e;]><gama-local/>', "entities"),
        ('<!DOCTYPE a [<!ATTLIST point fix CDATA "xy">]><gama-local/>', "attribute defaults"),
        ('<!DOCTYPE a SYSTEM "a.dtd">' + document('<point id="A&x;"/>'), "line 2: XML entities"),
        (document("<a>" * 100_000), "line 2: elements are nested"),
        (document(AB + "<gravity/>"), 'line 3: the element "gravity"'),
        (document(AB + SIGHT.replace("stdev", "stdv")), 'line 3: the attribute "stdv"'),
        (document(AB + "<vectors/>"), "line 3: <vectors> has no <cov-mat>"),
        (document(AB).replace("<points-", '<parameters ellipsoid="egg"/><points-', 1), '"egg"'),
        ("<LandXML/>", "not gama-local"),
        (document(AB + "<obs>"), "line 3: bad XML"),
        (document(AB, 'axes-xy="nn"'), "line 1: unknown axes-xy"),
        (document('<point id="A" x="1" fix="xy"/>'), "line 2: the y is missing"),
        (document('<point id="Bé" adj="xy"/>').encode("cp1252"), 'line 2: "B?" is not UTF-8'),
        (document(AB + SIGHT.replace('stdev="5"', "")), "line 3: the distance has no stdev"),
        (document(AB + SIGHT.replace("10", "ten")), 'line 3: the val "ten" is not a number'),
        (document('<obs><cov-mat dim="1e9" band="1e9">1</cov-mat></obs>'), "line 2: <cov-mat>"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_refusals(text, words):
    with pytest.raises(InputError) as raised:
        read(text)
    assert words in raised.value.message
