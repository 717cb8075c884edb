-- Oversized geometry is refused here, since handing it and its covariance to Python takes seconds.

CREATE OR REPLACE FUNCTION geocov._refuse_vertices(count bigint, name text, most integer, hint text)
RETURNS bytea LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM geocov._fail(format('%s has %s vertices, above the limit of %s', name,
        to_char(count, 'FM9,999,999,999'), to_char(most, 'FM9,999,999,999')), hint);
    RETURN NULL;
END $$;

-- A row function's geometry, for Python. The limit is that of server/measures.py.
CREATE OR REPLACE FUNCTION geocov._bounded_ewkb(geom geometry, name text DEFAULT 'geom',
    most integer DEFAULT 1000000, hint text DEFAULT 'Work on one part at a time.')
RETURNS bytea LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN ST_NPoints(geom) > most THEN geocov._refuse_vertices(ST_NPoints(geom), name, most, hint)
    ELSE ST_AsEWKB(geom, 'NDR') END;

CREATE OR REPLACE FUNCTION geocov._bounded_array(geom geometry[], name text)
RETURNS geometry[] LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (SELECT CASE WHEN (count > 1000000) IS NOT TRUE THEN geom
        WHEN geocov._refuse_vertices(count, name, 1000000, 'Work on one part at a time.') IS NULL THEN geom END
    FROM (SELECT sum(ST_NPoints(each)) FROM unnest(geom) each) vertices (count));
