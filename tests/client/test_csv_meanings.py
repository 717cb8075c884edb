"""Whatever changes the meaning of a number in a table is applied, or refused by name."""

import numpy as np
import pytest

from tests.client.jobs import SDS, covariance, listed, noted, read, refusal

BENCH = "name,x,y,z\nA,0,0,5\n"


def measured(columns, cells, **options):
    survey = read(BENCH + f"from,to,{columns}\nA,B,{cells}\n", **(SDS | options))
    return dict(listed(survey, "kind", "value"))


SLOPE = {"zenith": 60, "slope_distance": 100}


@pytest.mark.parametrize(
    ("columns", "cells", "expected"),
    [
        ("zenith,distance", "60,100", SLOPE),
        ("V,SD", "60,100", SLOPE),
        ("V [gon],SD [m]", "333.3333333,100", SLOPE),
        ("ZA,Distance (slope)", "60,100", SLOPE),
        ("inclination,slope_distance", "30,100", SLOPE),
        ("V,SD,HD,VD", "60,100,86.603,50", SLOPE),
        ("zenith,kind,value", "60,distance,100", SLOPE),
        ("zenith,HD", "60,100", {"zenith": 60, "distance": 100}),
        ("HD,VD,HI,HT", "100,2,1.5,1.2", {"distance": 100, "height_difference": 2}),
        ("distance,prism constant,code", "100,0.0,1.5", {"distance": 100}),
        ("distance,shot", "100,17", {"distance": 100}),
        ("distance,point,X,Y,Z,HI", "100,17,1.5,2.5,3.5,n/m", {"distance": 100}),
        ("kind,value,unit", "azimuth,10-30-00,m", {"azimuth": 10.5}),
        ("az,dist,angle unit,distance unit", "50,100,gon,ft", {"azimuth": 45, "distance": 30.48}),
        ("azimuth,distance,unit", "10,100,ft", {"azimuth": 10, "distance": 30.48}),
        ("distance (US survey feet)", "3937", {"distance": 1200}),
        ("bearing [dms]", "N45.3015E", {"azimuth": 45.504167}),
        ("bearing [gon]", "S50W", {"azimuth": 225}),
        ("backsight,angle,distance", "B,0-00-02,100", {"distance": 100}),
    ],
)
def test_applied(columns, cells, expected):
    assert measured(columns, cells) == expected


@pytest.mark.parametrize(
    ("columns", "cells", "words"),
    [
        ("distance,prism constant", "100,-30", '"prism constant"'),
        ("distance,ScaleFactor", "100,0.9996", '"ScaleFactor"'),
        ("distance,ppm", "100,12", '"ppm"'),
        ("distance,Zenitwinkel", "100,80.1234", '"Zenitwinkel"'),
        ("distance,tilt", "100,80-12-34", '"tilt"'),
        ("distance,type", "100,slope", '"type"'),
        ("distance,elevation", "100,12.5", '"elevation"'),
        ("distance,slope", "100,yes", '"slope"'),
        ("distance,map scale factor", "100,0.9996", '"map scale factor"'),
        ("distance,how", "100,feet", '"how"'),
        ("distance,angle left", "100,12", '"angle left"'),
        ("bearing (magnetic)", "10-00-00", '"magnetic"'),
        ("distance [chains]", "10", '"chains"'),
        ("distance,sd (95%)", "10,0.01", '"95%"'),
        ("direction [gon]", "10 20 30", "not in gon"),
        ("VA,SD", "2-30-00,100", "horizon or from the zenith"),
        ("zenith,SD", "-2-30-00,100", "inclination"),
        ("Hz,V,sd", "10-00-00,90-00-00,3", "slope distances or standard deviations"),
        ("Hz,SD", "10-00-00,141.421", "slope distance"),
        ("V,SD,HD", "60,100,95", "86.603"),
        ("V,SD", "99.5,100", "--angles gon"),
        ("zenith,distance", ",100", "horizontal or on the slope"),
        ("HD,dH,HI,HT", "100,2,1.5,1.2", "vertical_distance"),
        ("backsight,angle", "B,10-00-00", "name it direction"),
        ("backsight,direction", "C,10-00-00", "name the column angle"),
        ("backsight,angle,face", "C,190-00-00,2", "face 2 only"),
        ("direction,face", "10,3", "unknown face"),
        ("dx,dy", "1,2", "dx, dy and dz"),
        ("direction,direction_sd", "10,held", "cannot be held"),
    ],
)
def test_refused_by_name(columns, cells, words):
    message = refusal(BENCH + f"from,to,{columns}\nA,B,{cells}\n", **SDS)
    assert words in message
    assert "line 3" in message or "line 4" in message


HARMLESS = """notes=0.5 ft left of gate; surveyed=12-03-24; Datum=01.03.24; Zeit=10.15; feature=FT
    initials=SD; class=II; project no=24.117; firmware=5.60; quality=0.8; rms=0.012; temp [C]=12.5
    pressure=1013; prism=GPR1; prism type=360; antenna=GS18; accuracy=high; geoid=EGM96
    grid ref=TQ123456; map scale=1:500; scale factor=1.0; offset=none; links=http://example.org
    description=a; distance unit=m"""


@pytest.mark.parametrize("column", HARMLESS.replace("\n    ", "; ").split("; "))
def test_a_column_that_changes_nothing_needs_no_flag(column):
    title, cell = column.split("=")
    assert measured(f"distance,{title}", f"100,{cell}") == {"distance": 100}
    if "unit" not in title:
        assert read(f"name,x,y,description,{title}\nA,1,2,peg,{cell}\n").points[0].xy == (1, 2)


@pytest.mark.parametrize(
    ("columns", "cells"),
    [("z,height", "3,4"), ("elevation (ground)", "3"), ("Ortho Ht", "3.5"), ("z", "unknown")],
)
def test_heights_that_are_not_clear_are_not_stored(columns, cells):
    survey = read(f"name,E (grid),N (grid),{columns}\nA,1,2,{cells}\n")
    assert (survey.points[0].xy, survey.points[0].height) == ((1, 2), None)
    assert bool(survey.unread_heights) == (cells != "unknown")


def test_a_book_whose_targets_are_headed_point_is_no_list_of_heights():
    survey = read("Station,Point,Hz,V,SD,HT\nA,B,0,90,12.345,1.3\n", **SDS)
    assert listed(survey, "kind") == [("direction",), ("slope_distance",), ("zenith",)]


def test_a_column_may_be_declared_harmless():
    assert measured("distance,ppm", "100,12", ignore_columns=("PPM",)) == {"distance": 100}


def test_a_blank_target_height_is_not_taken_for_zero():
    book = "from,to,zenith,SD,HT\nA,B,90,10,1.3\nA,C,90,10,\n"
    assert "line 5: the target height is missing" in refusal(BENCH + book, **SDS)


def test_packed_angles_are_not_taken_for_decimal_degrees():
    rng = np.random.default_rng(1)
    rows = (f"A,P{i},{i}.{rng.integers(60):02}{rng.integers(1, 60):02}\n" for i in range(12))
    book = "from,to,azimuth\n" + "".join(rows)
    assert "--angles dms" in refusal(book, **SDS)
    assert len(read(book, angles="deg", **SDS).observations) == 12


def test_a_title_may_give_the_units():
    survey = read("Units: US survey feet, gon\nfrom,to,azimuth,distance\nA,B,50,10\n", **SDS)
    assert listed(survey, "value") == [(45,), (10,)]
    assert list(survey.coordinate_units) == ["usft"]
    assert not read("Unit 3, the 20 ft easement\n" + BENCH).coordinate_units


def test_with_no_height_anywhere_a_book_is_reduced_to_the_plane():
    book = "name,x,y\nA,0,0\nfrom,to,zenith,distance\nA,B,60-00-00,10\n"
    (distance,) = read(book, **SDS).observations
    assert (distance.kind, distance.value) == ("distance", pytest.approx(75**0.5, abs=1e-5))
    assert distance.sd == pytest.approx(np.hypot(0.002 * 0.75**0.5, 5 * np.radians(3 / 3600)))
    assert len(read(book, keep_slope=True, **SDS).observations) == 2


@pytest.mark.parametrize(("kind", "sd"), [("azimuth", "0"), ("azimuth", "!"), ("distance", "held")])
def test_held_values(kind, sd):
    (found,) = read(f"kind,from,to,value,sd\n{kind},A,B,90,{sd}\n").observations
    assert found.held or found.sd == 0


def test_levelling_is_weighted_by_its_length():
    survey = read("from,to,length,dh\nA,B,250,1.5\nB,C,4000,-0.5\n", level_sd="2mm")
    assert listed(survey, "kind", "value", "sd") == [
        ("height_difference", 1.5, 0.001),
        ("height_difference", -0.5, 0.004),
    ]
    assert noted(survey, "no bench mark", '"A" at 0.000')


def test_a_baseline_with_its_covariance():
    survey = read("from,to,dX,dY,dZ,cxx,cxy,cxz,cyy,cyz,czz\nA,B,1,2,3,4,1,2,5,3,6\n")
    assert listed(survey, "kind", "value") == [
        (f"baseline_{a}", i + 1) for i, a in enumerate("xyz")
    ]
    expected = np.array([[4, 1, 2], [1, 5, 3], [2, 3, 6]])
    assert covariance(survey.observations, survey) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("latitude", "longitude"),
    [
        ("39 44 24.00000 N", "104 59 24.00000 W"),
        ("N39°44'24\"", "W104°59'24\""),
        ("39d44m24s", "-104-59-24"),
        ("39.74N", "104.99 W"),
        ("39°44.4'", "-104.99"),
    ],
)
def test_latitudes_and_longitudes(latitude, longitude):
    (point,) = read(f"name;lat;lon\nA;{latitude};{longitude}\n").points
    assert point.geographic
    assert point.xy == pytest.approx((-104.99, 39.74), abs=1e-12)


def test_geocentric_coordinates_are_not_a_position_and_a_height():
    (point,) = read("name,X,Y,Z\nA,4517590.8788,0,4487348.4088\n").points  # 45° N on WGS 84
    assert point.geographic
    assert (*point.xy, point.height) == pytest.approx((0, 45, 0), abs=1e-4)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("name,E,N,Elev (NAVD88)\nA,1,2,3", {}, ("fixed", 3, None, None)),
        ("name,E,N,Elev [ft]\nA,1,2,10", {}, ("fixed", 3.048, None, None)),
        ("name,geom\nA,POINT Z (1 2 3)", {}, ("fixed", 3, None, None)),
        ("name,E,N,H,sd,sd_z\nA,1,2,3,0.01,0.02", {}, ("weighted", 3, "weighted", 0.02)),
        ("name,E,N,H,sd\nA,1,2,3,0.01", {}, ("weighted", 3, "free", None)),
        ("name,E,N,H,role,height_role\nA,1,2,3,free,fixed", {}, ("free", 3, "fixed", None)),
        ("name,E,N,H\nA,1,2,3\nB,4,5,6", {"fixed_heights": ("B",)}, ("fixed", 3, "free", None)),
        ("name,E,N,Z\nA,1,2,-99999.0", {}, ("fixed", None, None, None)),
        ("name,RL\nA,3", {}, ("free", 3, "fixed", None)),
        ("name,E,N,role\nA,1,2,free\nname,RL\nA,3", {}, ("free", 3, "fixed", None)),
    ],
)
def test_heights_of_points(text, options, expected):
    point = read(text, **options).points[0]
    assert (point.role, point.height, point.height_role, point.height_sd) == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,E (links),N (links)\nA,1,2", '"links"'),
        ("name,lat,lon (west)\nA,1,2", '"west"'),
        ("name,lat,lon\nA,1 E,2 N", "not a longitude"),
        ("name,lat,lon\nA,-104.99,39.74", "which column"),
        ("name,E,N,H,antenna height\nA,1,2,3,2", '"antenna height"'),
        ("name,E,N,combined factor\nA,1,2,0.9998", '"combined factor"'),
        ("point,E,N,Hz,V,SD\nA,1,2,10,90,141.4", '"Hz"'),
        ("name,BS,FS,RL\nA,1.2,,100", '"BS"'),
        ("name,E,N,accuracy\nA,1,2,0.5", '"accuracy"'),
    ],
)
def test_points_refused_by_name(text, words):
    assert words in refusal(text)
