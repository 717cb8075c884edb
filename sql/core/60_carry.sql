-- Covariance for geometry that PostGIS has computed.

-- As carry_cov, but a vertex that comes from no input gets a NULL entry.
CREATE OR REPLACE FUNCTION geocov._carry(
    result geometry, from_geom geometry[], from_cov geocov.cov[], tolerance float8 DEFAULT 0)
RETURNS geocov.cov[] LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (geocov._carry_cov(ST_AsEWKB(result, 'NDR'), from_geom, array_send(from_cov),
    geocov._is_geographic(result), tolerance, false)).value;

CREATE OR REPLACE FUNCTION geocov.carry_cov(
    result geometry, from_geom geometry[], from_cov geocov.cov[], tolerance float8 DEFAULT 0)
RETURNS geocov.cov[] LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (geocov._carry_cov(geocov._bounded_ewkb(result, 'result'), geocov._bounded_array(from_geom, 'from_geom'),
    array_send(from_cov), geocov._is_geographic(result), geocov._check_size(coalesce(tolerance, 0), 'tolerance'),
    true)).value;
COMMENT ON FUNCTION geocov.carry_cov IS
'The covariance of the result of ST_Intersection, ST_Split or the like on known inputs. Kept vertices inherit, points on a segment propagate from its ends, and crossings from both segments. A vertex farther than tolerance from every input is an error.';

-- The last bits of a computed vertex's xx and yy may note what it adds to an area and a length, as
-- engine/propagate/surplus.py has it. This gives `variance` those of `model`.
CREATE OR REPLACE FUNCTION geocov._with_last_bits(variance float8, model float8)
RETURNS float8 LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    bytes bytea := float8send(variance);
    step float8 := 2::float8 ^ (greatest(get_byte(bytes, 0) * 16 + get_byte(bytes, 1) / 16, 60) - 1023 - 28);
BEGIN
    RETURN step * (floor(variance / step) + 1
        + ('x' || encode(substr(float8send(model), 6), 'hex'))::bit(24)::integer / 2::float8 ^ 24);
END $$;

-- An entry that was turned or scaled, with the note that it had before.
CREATE OR REPLACE FUNCTION geocov._noted_like(cov geocov.cov, model geocov.cov)
RETURNS geocov.cov LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN substr(float8send((model).xx), 6, 2) = '\xc75d'
        AND substr(float8send((model).yy), 6, 2) = '\xc75d' AND (cov).xx + (cov).yy > 0
    THEN (geocov._with_last_bits(greatest((cov).xx, (cov).yy / 1e18), (model).xx), (cov).xy,
        geocov._with_last_bits(greatest((cov).yy, (cov).xx / 1e18), (model).yy))::geocov.cov
    ELSE cov END;

CREATE OR REPLACE FUNCTION geocov.transform_feature(geom geometry, cov geocov.cov[], srid integer)
RETURNS geocov.feature LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE
SET search_path FROM CURRENT AS $$
DECLARE
    probes geometry :=
        (geocov._probes(geocov._bounded_ewkb(geom), array_send(cov), geocov._is_geographic(geom))).value;
    unknown integer;
BEGIN
    IF ST_SRID(geom) = srid THEN
        RETURN (geom, cov)::geocov.feature;
    END IF;
    SELECT wanted INTO unknown FROM unnest(ARRAY[ST_SRID(geom), srid]) wanted
    WHERE NOT EXISTS (SELECT FROM spatial_ref_sys s WHERE s.srid = wanted);
    IF FOUND THEN
        PERFORM geocov._fail(format('SRID %s is not in spatial_ref_sys', unknown),
            'Both geom and srid need a known system; ST_SetSRID states that of geom.');
    END IF;
    geom := ST_Transform(geom, srid);
    RETURN (geom, (geocov._reprojected_cov(ST_AsEWKB(geom, 'NDR'), array_send(cov),
        ST_AsEWKB(ST_Transform(probes, srid), 'NDR'), geocov._is_geographic(geom))).value
        )::geocov.feature;
END $$;
COMMENT ON FUNCTION geocov.transform_feature IS
'ST_Transform for a geometry and its covariance, which is turned and scaled at each vertex.';
