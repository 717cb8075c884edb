"""Every format gives the same job: rounds reduced to the true angles, each set-up on its own."""

import pytest

from tests.client import jobs
from tests.client.jobs import SDS, listed, noted, read, refusal

BOOK = "station,target,direction\n"


@pytest.mark.parametrize("form", jobs.WRITERS)
def test_two_faces_give_the_readings_without_the_instruments_errors(form):
    survey = read(jobs.WRITERS[form](), **SDS)
    found = {(o.station, o.target, o.kind): o for o in survey.observations}
    assert len(found) == len(survey.observations) == 21
    for station, targets in jobs.SETUPS.items():
        for target in targets:
            kinds = "direction", "zenith", "slope_distance"
            rows = [found[station, target, kind] for kind in kinds]
            errors = [o.value - v for o, v in zip(rows, jobs.sight(station, target), strict=True)]
            assert [(errors[0] + 180) % 360 - 180, errors[1]] == pytest.approx([0, 0], abs=1e-5)
            assert errors[2] == pytest.approx(0, abs=1e-4)
            assert [o.sd for o in rows] == pytest.approx([3 / 3600 / 2**0.5] * 2 + [0.002])
            heights = rows[1].instrument_height, rows[1].target_height
            assert heights == pytest.approx((jobs.INSTRUMENT, jobs.PRISM), abs=1e-5)
    assert {p.name for p in survey.points if p.role == "fixed"} == {"A", "B"}
    assert noted(survey, "two faces", "direction 0.0", "zenith 0.0", "distance 0.0 mm")


def directions(rows, head=BOOK):
    survey = read(head + rows.replace(" ", "\n"), angles="deg", **SDS)
    return [(o.target, round(o.value, 6), o.set_name) for o in survey.observations], survey


def test_the_spread_is_that_of_the_readings():
    # The means are 10° and 50°, and each reading is 2" off: sqrt(4 * 2² / 2) = 2.83".
    book = "A,B,10-00-02 A,C,49-59-58 A,C,230-00-02 A,B,189-59-58"
    found, survey = directions(book)
    assert found == [("B", 10, None), ("C", 50, None)]
    assert noted(survey, 'direction 2.8" (worst 2.0"')


def test_a_target_in_one_face_is_freed_of_the_collimation_error():
    head = "station,target,face,direction\n"
    found, _ = directions("A,B,L,0.003 A,P,L,40.003 A,Q,R,259.997 A,B,R,179.997", head)
    assert found == [("B", 0, None), ("P", 40, None), ("Q", 80, None)]


def test_face_two_with_its_180_taken_off():
    head = "station,target,face,direction\n"
    found, _ = directions("A,B,1,0 A,B,2,0.0002 A,P,2,40.0002 A,P,1,40", head)
    assert [(target, value) for target, value, _ in found] == [("B", 0.0001), ("P", 40.0001)]


def test_a_blunder_is_not_hidden_in_a_mean():
    found, survey = directions("A,B,10 A,C,50 A,D,90 A,D,270.02 A,C,230 A,B,190")
    assert [value for target, value, _ in found if target == "D"] == [90, 90.02]
    assert noted(survey, "disagree", "line 4")


def test_a_face_that_cannot_be_told_is_asked_for():
    message = refusal(BOOK + "A,B,0\nA,B,180\nA,P,270\nA,P,90\n", **SDS)
    assert "line 4" in message
    assert "column named face" in message


@pytest.mark.parametrize(
    ("rows", "sets"),
    [
        ("A,B,0 A,P,90 B,A,0 B,R,90 A,P,0 A,Q,90", "- - - - 2 2"),  # the station is revisited
        ("A,B,7 A,P,90 B,A,0 B,R,90 A,R,31 A,Q,45", "- - - - 2 2"),  # with other targets
        ("A,B,7 A,P,90 B,A,0 B,R,90 A,S,31 A,Q,45", "- - - - - -"),  # that nothing else can orient
        ("A,B,7 A,P,90 B,A,0 B,R,90 A,S,0 A,Q,45", "- - - - 2 2"),  # but zeroed
        ("A,B,0 A,P,90 A,P,0 A,Q,90", "- - 2 2"),  # zeroed anew
        ("A,B,5 A,P,95 A,B,65 A,P,155 A,Q,200", "- - 2 2 2"),  # the circle is moved
        ("A,P,10 B,P,20 A,Q,30 B,Q,40", "- - - -"),  # sorted by target
        ("A,B,0 A,P,90 A,P,91 A,Q,120", "- - - -"),  # a slip, which must show in the residuals
    ],
)
def test_set_ups(rows, sets):
    assert [name or "-" for *_, name in directions(rows)[0]] == sets.split()


def test_a_new_instrument_height_or_backsight_is_a_new_set_up():
    head = "station,backsight,target,hi,direction\n"
    rows = "A,B,B,1.5,3 A,B,P,,90 A,B,B,1.6,3 A,B,Q,,50 A,C,C,,7 A,C,R,,9"
    found, survey = directions(rows, head)
    assert [name for *_, name in found] == [None, None, "2", "2", "3", "3"]
    assert [height for (height,) in listed(survey, "instrument_height")] == [1.5] * 2 + [1.6] * 4
