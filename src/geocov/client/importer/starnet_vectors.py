"""Star*Net's GNSS vectors: the records G1, G2 and G3."""

from geocov.client.importer import records
from geocov.client.importer.correlations import correlate_geocentric, from_upper
from geocov.client.importer.records import Observation, Survey, unknown_record
from geocov.client.importer.starnet_lines import StarnetLine
from geocov.client.importer.starnet_options import StarnetMode
from geocov.client.importer.values import plain_number


def read_vector(lines: list[StarnetLine], mode: StarnetMode, unit: float, survey: Survey) -> None:
    """A vector and its covariance are in metres, whatever the job's unit."""
    (start, end), vector = lines[0].stations(2, mode.separator)
    numbers = []
    for line, fields in zip(lines, (vector, *(e.words[1:] for e in lines[1:])), strict=True):
        if len(fields) != 3:
            raise unknown_record(f"a {line.code} record without exactly 3 values", line.place)
        numbers.append([plain_number(text, "value", line.place) for text in fields])
    vector_xyz, (x, y, z), (xy, xz, yz) = numbers
    if not mode.gps_covariance:  # standard errors and correlations
        x, y, z, xy, xz, yz = x * x, y * y, z * z, xy * x * y, xz * x * z, yz * y * z
    place = lines[0].place
    rows = [
        Observation(place, kind, start, end, value=value / unit)
        for kind, value in zip(records.BASELINE, vector_xyz, strict=True)
    ]
    cov = from_upper(x, y, z, xy, xz, yz) / unit**2
    correlate_geocentric(rows, cov, mode.gps_factors, survey)
    survey.observations += rows
