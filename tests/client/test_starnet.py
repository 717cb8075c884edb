"""Star*Net's records and options, and the project file that holds its instruments."""

import numpy as np
import pytest

from geocov.client.importer.correlations import scale_in_horizon
from tests.client.jobs import covariance, listed, noted, read, refusal

PROJECT = """*STAR*NET 3
[Adjustment]
adjustment_type 3D
linear_units Meters
coordinate_order EN
index_of_refraction 0.07
[Instrument]
distance_std_err 0.002
edm_ppm 10
angle_std_err 3.6
zenith_std_err 7.2
instrument_centering_error 0.001
target_centering_error 0.002
vertical_centering_error 0.003
level_std_err 0.0001
[InstrumentLibrary]
instrument_name Tape
distance_std_err 0.02
"""
ANGLE = "angle", ("A", "C", "B"), 10.5
TAPED = "distance", ("A", "B"), 5


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A A-B-C 10-30-00", [ANGLE]),
        (".ORDER FromAtTo\nA B-A-C 10-30-00", [ANGLE]),
        (".SEP :\nA A:B:C 10-30-00", [ANGLE]),
        (".UNITS GONS\na A-B-C 11.6666667 # remark", [ANGLE]),
        ("A,A-B-C,10-30-00", [ANGLE]),
        (".2D\nA A-B-C \\\n 10-30-00", [ANGLE]),
        (".DATA OFF\nXX 1\n.DATA ON\n.ALIAS NAME C C2\nA A-B-C2 10-30-00", [ANGLE]),
        (".U G\n.O From\n.U\nA B-A-C 10-30-00", [ANGLE]),
        (".UNITS DMS\nA A-B-C -349.3000", [ANGLE]),
        (".MULT 2\nD A-4th&Main 5\n.MULT\nD A-B 5 &", [("distance", ("A", "4th&Main"), 10), TAPED]),
        ("D A-B 5\n.3D\nV A-B 91-00-00", [TAPED, ("zenith", ("A", "B"), 91)]),
        ("D A-B 5\n.DATA OFF\nV A-B 91-00-00", [TAPED]),
        (
            ".DELTA ON\nM A-B-C 10-30-00 5 2.5",
            [ANGLE, ("distance", ("A", "C"), 5), ("height_difference", ("A", "C"), 2.5)],
        ),
        (
            ".UNITS Meters\nTB B\nT A 10-30-00 50\n.UNITS FeetInt\nT C 20-00-00 100\nTE D",
            [
                ANGLE,
                ("distance", ("A", "C"), 50),
                ("angle", ("C", "D", "A"), 20),
                ("distance", ("C", "D"), 30.48),
            ],
        ),
        ("M A-B-C 10-30-00 50", [ANGLE, ("distance", ("A", "C"), 50)]),
        (".UNITS FeetInt\nD A-B 100", [("distance", ("A", "B"), 30.48)]),
        ("B A-B S10-30-00W", [("azimuth", ("A", "B"), 190.5)]),
        (
            "M A-B-C 10-30-00 50 271-00-00",
            [ANGLE, ("slope_distance", ("A", "C"), 50), ("zenith", ("A", "C"), 89)],
        ),
        (
            ".3D\n.DELTA ON\nBM A-B N1-00-00E 50 -2\nDV A-C ? 3",
            [
                ("azimuth", ("A", "B"), 1),
                ("distance", ("A", "B"), 50),
                ("height_difference", ("A", "B"), -2),
                ("height_difference", ("A", "C"), 3),
            ],
        ),
        (
            "TB B\nT A 10-30-00 50\nT C 20-00-00 60\nTE D 30-00-00 E",
            [
                ANGLE,
                ("distance", ("A", "C"), 50),
                ("angle", ("C", "D", "A"), 20),
                ("distance", ("C", "D"), 60),
                ("angle", ("D", "E", "C"), 30),
            ],
        ),
        (
            "TB N10-00-00E\nT A 80-00-00 50\nTE C 100-00-00 N10-00-00E",
            [
                ("azimuth", ("A", "C"), 90),
                ("distance", ("A", "C"), 50),
                ("azimuth", ("C", "A"), 270),
            ],
        ),
        (
            "DB A\nDN B 0-00-00\nDN B 180-00-00\nDN C 5-00-00\nDE",
            [("direction", ("A", "B"), 0), ("direction", ("A", "C"), 5)],
        ),
    ],
)
def test_records(text, expected):
    assert listed(read(text), "kind", "points", "value") == expected


def test_the_project_weighs_what_the_line_does_not():
    data = """C A 1 2 3 ! ! !
        M A-B-C 10-00-00 100 90-00-00 & 0.05 & 1.5/1.25
        DV A-B 100 90-00-00 &*
        B A-B 10-00-00 !
        L A-B 1 400
        .INST tape
        D A-B 10"""
    survey = read(data, PROJECT)
    assert listed(survey, "kind", "sd", "target_centring", "target_height", "held", "enabled") == [
        ("angle", 0.001, 0.002, 1.25, False, True),
        ("slope_distance", 0.05, 0, 1.25, False, True),
        ("zenith", 0.002, 0.002, 1.25, False, True),
        ("slope_distance", 0.003, 0.002, 0, False, True),
        ("zenith", 0.002, 0.002, 0, False, False),
        ("azimuth", None, 0, 0, True, True),
        ("height_difference", 0.002, 0, 0, False, True),
        ("slope_distance", 0.02, 0, 0, False, True),
    ]
    assert survey.points[0].xy == (1, 2)
    assert survey.settings["refraction"][0] == 0.14
    assert listed(read(data, PROJECT, distance_sd="7mm"), "sd")[-1] == (0.007,)
    assert noted(read(data), "project file", '"TAPE"')


def test_control():
    data = """C A 1 2 3 !!* 'Brass cap
        C B 4 5 6 0.1 0.2 0.3
        C C 7 8 9 ! * *
        E C 9.5 !
        P D 45-30-00 120-15-00 10 ! ! !
        D A-C 5"""
    survey = read(data)
    assert [(p.xy, p.role, p.height, p.height_role) for p in survey.points] == [
        ((2, 1), "fixed", 3, "free"),
        ((5, 4), "weighted", 6, "weighted"),
        ((8, 7), "free", 9.5, "fixed"),
        ((-120.25, 45.5), "fixed", 10, "fixed"),
    ]
    a, b = survey.points[:2]
    assert (a.description, b.height_sd, b.cov) == ("Brass cap", 0.3, pytest.approx((0.04, 0, 0.01)))
    assert listed(survey, "kind", "station", "value", "held")[0] == ("northing", "C", 7, True)


def test_a_sideshot_moves_no_other_point():
    data = "D A-B 5\nSS A-B-T 10-00-00 5\nSS B-A-T 10-00-00 5\nSS B-T-A 10-00-00 5"
    assert listed(read(data), "enabled") == [(True,)] * 3 + [(False,)] * 4


@pytest.mark.parametrize(
    "weights", ["G2 4 9 16\nG3 3 0 0", ".GPS WEIGHT STDERRCORR\nG2 2 3 4\nG3 0.5 0 0"]
)
def test_a_vectors_factors_apply_in_the_horizon(weights):
    survey = read(f".GPS FACTOR 2 VERT 3\nG0 'day 1\nG1 A-B 1 2 3\n{weights}")
    scale_in_horizon(survey, lambda _: (90, 0))  # there, Y is up
    expected = [[16, 18, 0], [18, 81, 0], [0, 0, 64]]
    assert covariance(survey.observations, survey) == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("G4 A 1 2 3", 'the record "G4" is not supported'),
        (".PRISM 0.03", '".PRISM 0.03" is not supported'),
        (".MAPMODE ON", "not supported"),
        (".GPS CENTERING 0.01", "not supported"),
        (".UNITS Varas", "not supported"),
        (".INCLUDE more.dat", "name both"),
        ("A A-B-C 10.3000", "--angles dms"),
        ("A A-B 10-30-00", "needs 3 stations"),
        ("D A-B 100,25", "decimal point"),
        ("M A-B-C 10-30-00 50 90-00-00", "not a number"),
        ("V A-B 90-00-00", "2D job"),
        ("C A 1 2 3", "3 values"),
        ("C Z 1 3 ! !", "already has"),
        ("DM B 0-00-00 5", "out of place"),
        ("DB A", "not finished"),
    ],
)
def test_refusals(text, words):
    message = refusal(".2D\nC Z 1 2 ! !\n" + text)
    assert message.startswith("0, line 3")
    assert words in message


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (".UNITS GONS\nM A-B-C 10.5 100 99.5", 'line 2: "99.5" may be a vertical value'),
        (".3D\nM A-B-C 10-00-00 100 2", 'line 2: "2" may be a steep zenith angle'),
        ("D A-B 5\n.SCALE 0.9996\nD A-C 5", "line 3: the scale factor is 0.9996, but 1"),
        ("V A-B 91-00-00\n.REFRACTION 0.2\nV A-C 91-00-00", "line 3: the refraction is 0.4"),
    ],
)
def test_what_one_network_cannot_hold_or_only_the_project_can_tell(text, words):
    assert words in refusal(text)


def test_a_2d_project_takes_the_horizontal_part_of_3d_lines():
    plane = PROJECT.replace("3D", "2D")
    found = listed(read(".3D\nM A-B-C 10-30-00 10 30-00-00 1.5/0", plane), "kind", "value")
    assert found == [("angle", 10.5), ("distance", pytest.approx(5, abs=1e-5))]
    assert "line 2: a slope distance" in refusal(".3D\nD A-B 5", plane)


def test_a_packed_position():
    assert read("P A 45.3000 120.1500 ! !\nD A-B 5").points[0].xy == (-120.25, 45.5)


def test_a_project_setting_that_is_not_modelled_is_refused():
    project = PROJECT.replace("[Instrument]", "geoid_modeling 1\n[Instrument]")
    assert "line 7: the setting geoid_modeling" in refusal("D A-B 5", project)


@pytest.mark.parametrize(
    ("text", "options"),
    [("name x y z\nC 1 2 3\nP 4 5 6\nE 7 8 9", {}), ("C 1 2 3\nP 4 5 6", {"columns": ("penz",)})],
)
def test_a_table_of_points_named_like_records_is_a_table(text, options):
    assert read(text, **options).points[0].xy == (1, 2)
