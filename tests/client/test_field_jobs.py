"""From a field file, through the command, to adjusted coordinates and heights."""

import math
import re
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import pytest

from geocov.client.cli import main
from tests.client import jobs
from tests.support.database import Database

SDS = "--angle-sd", "3arcsec", "--distance-sd", "2mm+2ppm"


@pytest.fixture
def db(url):
    with Database.connect(url) as db:
        yield db


@pytest.fixture
def job(url, db, tmp_path, capsys):
    """Imports texts and paths as one network, and returns its points, or the refusal."""

    def run(*files, flags=SDS, network="job", scale="apriori"):
        paths = [f if isinstance(f, Path) else tmp_path / f"{i}.txt" for i, f in enumerate(files)]
        for path, text in zip(paths, files, strict=True):
            if path is not text:
                path.write_text(text)
        if not {"--append", "--replace"} & set(flags):
            db.run("DELETE FROM geocov.network WHERE name = %s", network)
        if main(["import-survey", url, *map(str, (*paths, *flags)), "--network", network]):
            return capsys.readouterr().err
        db.run("SELECT geocov.adjust_network(%s, %s, skip_undetermined => true)", network, scale)
        query = """SELECT name, ST_X(geom), ST_Y(geom), height,
                          |/ (cov).xx AS east_sd, |/ (cov).yy AS north_sd, height_sd
                   FROM geocov.adjusted_point WHERE network = %s"""
        return {name: values for name, *values in db.rows(query, network)}

    return run


def test_each_format_gives_the_true_points(job, db):
    for form, write in jobs.WRITERS.items():
        found = job(write())
        unit = db.value("SELECT coalesce(metres_per_unit, 1) FROM geocov.network")
        assert unit == (jobs.US_FOOT if form == "rw5" else 1)
        for name, truth in jobs.TRUTH.items():
            # The truth is at sea level, and a local network at the height of the ground.
            assert [v * unit for v in found[name][:3]] == pytest.approx(truth, abs=5e-4), form


AB = "name,easting,northing\nA,1000,1000\nB,1000,1200\n"
A = AB.partition("B")[0]


def test_tables_that_were_misread(job):
    for text, flags, expected in [
        (AB + "from,bs,to,angle,distance\nA,B,B,0-00-00,200\nA,B,P,90-00-00,100", (), (1100, 1000)),
        (AB + "from,to,dir,zenith,distance\nA,B,0,90,200\nA,P,90,80,101.543", (), (1100, 1000)),
        (AB + "from,to,Hz,V,SD\nA,B,0,90,200\nA,P,225,270,141.421", (), (1100, 1100)),
        (AB + "from,to,dir,dist\nA,B,0,\nA,R,90,50\nA,R,0,\nA,P,90,80", (), (1000, 920)),
        (A + "from,to,azimuth,azimuth_sd,distance\nA,P,N90-00-00E,0,100", (), (1100, 1000)),
        (A + "from,to,bearing,dist\nA,P,N45.3015E,500", ("--angles", "dms"), (1356.651, 1350.429)),
        (A + "from,to,azimuth,distance [ft]\nA,P,90,1000", (), (2000, 1000)),
        (A + "from,to,azimuth,distance [ft]\nA,P,90,1000", ("--units", "m"), (1304.8, 1000)),
        (
            "name,latitude,longitude\nA,0 00 00 N,105 00 00 W\nfrom,to,az,dist\nA,P,90,100",
            ("--srid", "26913"),
            (500100, 0),
        ),
        (
            "name,E,N,ellipsoidal height\nA,500000,4400000,1600\nfrom,to,az,dist\nA,P,0,1000",
            ("--srid", "26913", "--ground-distances", "--geoid-separation", "-20"),
            (500000, 4400999.349),
        ),
    ]:
        assert job(text, flags=(*SDS, *flags))["P"][:2] == pytest.approx(expected, abs=1e-3), text


def test_units_and_systems_are_not_mixed(job, db):
    sight = "from,to,azimuth,distance [ft]\nA,P,90,1000\n"
    assert "--units" in job(A + sight + "from,to,distance\nA,P,5")
    assert "--srid" in job("name,lat,lon\nA,1,2\n" + sight)
    assert "not measured in ft" in job(A + sight, flags=(*SDS, "--srid", "25832", "--units", "ft"))
    assert "usft" in job(jobs.as_rw5(), flags=("--srid", "25832"))
    assert "project's unit" in job("D A-P 5\n.UNITS Meters\nD A-B 5")
    tape = "from,to,distance,sd\nA,B,200,0.01"
    assert "--ground-distances" in job(AB, "D A-P 5", tape, flags=("--srid", "25832"))
    job(A + "from,to,azimuth,distance\nA,P,90,300")
    assert "--units m" in job(sight, flags=(*SDS, "--append"))
    assert "scale_factor is 0.9996" in job(".SCALE 0.9996\nD A-P 5", flags=("--append",))
    job(A + "from,to,azimuth,distance\nA,P,90,300", flags=(*SDS, "--units", "ft"))
    assert db.value("SELECT allowed FROM geocov.alta_check") == pytest.approx(0.08, abs=0.006)


def test_heights_that_are_not_clear_stop_only_a_job_that_needs_them(job):
    points, sight = "name,x,y,h,H\nA,500000,0,48,1\n", "from,to,azimuth,distance\nA,P,90,300"
    assert job(points + sight)["P"][:3] == [pytest.approx(500300), pytest.approx(0), None]
    assert '"h"' in job(points + sight, flags=(*SDS, "--srid", "25832", "--ground-distances"))
    assert '"h"' in job(points + "from,to,dh,sd\nA,P,1.5,0.001")
    flags = *SDS, "--ignore-columns", "h"
    assert job(points + "from,to,dh,sd\nA,P,1.5,0.001", flags=flags)["P"][2] == 2.5
    ground = "name,x (ground),y (ground)\nA,500000,0\n"
    assert "on the ground" in job(ground + sight, flags=(*SDS, "--srid", "25832"))


def test_a_job_in_space_comes_back_from_its_tables(job, db, tmp_path):
    data = """C A 5400000 500000 10 ! ! !
        G1 A-B 10 20 30
        G2 4e-6 5e-6 6e-6
        G3 1e-6 -2e-6 1e-6
        B A-C 10-00-00 !
        DV A-C 50 89-00-00 1.5/1.3"""
    first, paths = job(data, flags=("--srid", "25832")), []
    for table in ("survey_point", "observation", "observation_correlation"):
        paths.append(tmp_path / f"{table}.csv")
        with db.connection.cursor().copy(f"COPY geocov.{table} TO STDOUT CSV HEADER") as copy:
            paths[-1].write_bytes(b"".join(copy))
    assert job(*paths, flags=()) == {name: pytest.approx(v, abs=1e-9) for name, v in first.items()}
    assert db.value("SELECT count(*) FROM geocov.observation_correlation") == 3


def gama_results(path):
    """Each adjusted coordinate's point, place among east, north and height, value and sd."""
    root = ElementTree.parse(path).getroot()
    turned = root.find(".//{*}network-general-parameters").get("axes-xy") == "sw"
    dim, band, *cov = (float(each.text) for each in root.find(".//{*}cov-mat"))
    at = row = 0
    for name, *axes in root.iterfind(".//{*}adjusted/{*}point"):
        for each in axes:
            axis = ("yxz" if turned else "xyz").index(each.tag[-1].lower())
            sign = -1 if turned and axis < 2 else 1
            yield name.text, axis, sign * float(each.text), math.sqrt(cov[at]) / 1000
            at, row = at + int(min(band + 1, dim - row)), row + 1


def test_gamas_jobs_in_space(job, shared_data):
    paths = sorted((shared_data / "field/gama").glob("*.gkf"))
    assert len(paths) == 4
    for path in paths:
        scale = re.search(r"<used>(\w+)", path.with_suffix(".xml").read_text())[1]
        found = job(path, flags=(), scale=scale)
        for name, axis, value, sd in gama_results(path.with_suffix(".xml")):
            assert found[name][axis] == pytest.approx(value, abs=1e-4)
            assert found[name][3 + axis] == pytest.approx(sd, rel=0.005)


def test_dynadjusts_baselines(job, db, shared_data):
    job(*(shared_data / "field/dynadjust").glob("gnss-network.*"), flags=())
    freedom, sigma0 = db.row("SELECT dof, sigma0 FROM geocov.adjustment")
    assert (freedom, freedom * sigma0**2) == (288, pytest.approx(336.64, rel=0.01))


def test_a_collectors_loop_as_it_is(job, db, shared_data):
    path = shared_data / "field/totalopenstation/Trav_19leg.rw5"
    found = job(path, flags=())
    assert math.dist(found["111"][:2], (18887.255, 47089.720)) < 0.02
    assert db.value("SELECT p_value FROM geocov.adjustment") > 0.05
    # The crew's descriptions say which mark each check was on, and that 1087 is 103.
    checks = re.findall(r"^FD,OP(\d+),FP(\d+),.*--CK\.,(\d+)", path.read_text("latin-1"), re.M)
    sights = set(db.rows("SELECT station, target FROM geocov.observation"))
    assert {(station.replace("1087", "103"), mark) for station, _, mark in checks} <= sights
    assert len(checks) > 30
    assert not {name for _, name, _ in checks} & found.keys()


def test_a_free_levelling_net_and_a_gsi_file(job, shared_data):
    flags = "--columns", "from,to,length,dh", "--level-sd", "1mm"
    found = job(shared_data / "field/geoeasy/leveling.dmp", flags=flags)
    rises = [found[name][2] - found["B"][2] for name in "HIJNK"]
    assert rises == pytest.approx([0.450, 0.376, 0.440, 0.271, 0.269], abs=1e-3)
    found = job(shared_data / "field/totalopenstation/RILIEVO.gsi", flags=())
    assert math.hypot(*found["121"][:2]) == pytest.approx(83.283, abs=1e-3)  # its word 32
