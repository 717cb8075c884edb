-- Covariance that comes from a file as text, with a check that it is still on the right vertices.

-- The vertices summed with weights from 1 to 2 that never repeat. Unlike a hash, the sum outlasts
-- what a format does to the last digits, or to a single part; it shows a move, and a new order.
CREATE OR REPLACE FUNCTION geocov._vertex_sum(geom geometry) RETURNS point
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN (
    SELECT point(sum(w * ST_X(v.point)), sum(w * ST_Y(v.point)))
    FROM ST_DumpPoints(geom) WITH ORDINALITY AS v (path, point, i),
        LATERAL (SELECT 1 + i * 0.6180339887498949::float8 - floor(i * 0.6180339887498949::float8)) w (w));

-- NULL if there is no check. Each vertex may have been rounded to the millimetre. A feature whose
-- vertices have origins says "derived" after the sum.
CREATE OR REPLACE FUNCTION geocov._check_fits(vertex_sum text, geom geometry) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE WHEN vertex_sum ~ '^\([-+.e0-9]+,[-+.e0-9]+\)( derived)?$' THEN
    (split_part(vertex_sum, ' ', 1)::point <-> geocov._vertex_sum(geom) <= sqrt(ST_NPoints(geom))
        * CASE WHEN greatest(ST_YMax(geom), -ST_YMin(geom)) <= 90 AND geocov._is_geographic(geom)
            THEN 2e-7 ELSE 3e-3 END) IS TRUE END;

-- ogr2ogr brings no origins. Unless this database has them, derived vertices must not pass for new
-- measurements.
CREATE OR REPLACE FUNCTION geocov._mark_lost_origins(layer regclass) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    derived text[];
    lost bigint;
BEGIN
    IF geocov._column_type(layer, 'cov_check') IS NOT NULL THEN
        EXECUTE geocov._format('SELECT array_agg({row_key}) FROM {name} t WHERE t.cov_check::text LIKE $1',
            to_jsonb(geocov._layer_sql(layer))) INTO derived USING '%) derived';
    END IF;
    IF derived IS NOT NULL THEN
        lost := (geocov._load_origins(layer, NULL, derived)).value;
    END IF;
    IF lost > 0 THEN
        RAISE NOTICE '% rows of % came without their origins, so fusing will not improve them', lost, layer
            USING HINT = '`geocov load` brings the origins of a file that geocov wrote.';
    END IF;
END $$;

-- A text column `cov` that holds no covariance is the table's own, and is left alone.
CREATE OR REPLACE FUNCTION geocov._convert_text(layer regclass, geom_column name) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET row_security = off AS $$
DECLARE
    names jsonb := jsonb_build_object('table', layer, 'geom', geom_column, 'check',
        CASE WHEN geocov._column_type(layer, 'cov_check') IS NULL THEN 'NULL' ELSE 'cov_check' END);
    found_cov boolean;
    cut bigint;
    edited bigint;
BEGIN
    IF (geocov._column_type(layer, 'cov') IN ('text', 'varchar', 'text[]', 'varchar[]')) IS NOT TRUE THEN
        RETURN;
    END IF;
    EXECUTE geocov._format($sql$
        SELECT bool_or(starts_with(cov::text, $1)),
            count(*) FILTER (WHERE NOT (starts_with(cov::text, $1) AND right(cov::text, 3) = $2)),
            count(*) FILTER (WHERE NOT geocov._check_fits({check}::text, {geom:I}))
        FROM {table} WHERE cov::text NOT IN ('', $3)
        $sql$, names) INTO found_cov, cut, edited USING '{"(', ')"}', '{}';
    IF found_cov IS NOT TRUE AND names ->> 'check' = 'NULL' THEN
        RETURN;
    ELSIF cut > 0 THEN
        PERFORM geocov._fail(format('cov is cut off, or is no covariance, in %s rows of %s', cut, layer),
            'A Shapefile holds 254 characters. Export again with `geocov export`, or to a '
            'GeoPackage; or drop the columns cov and cov_stamp to start again from the source.');
    ELSIF edited > 0 THEN
        PERFORM geocov._fail(
            format('%s rows of %s were changed or reprojected after their cov was written', edited, layer),
            format('To start those from the source: UPDATE %s SET cov = NULL '
                'WHERE NOT geocov._check_fits(cov_check, %I).', layer, geom_column));
    END IF;
    EXECUTE format('ALTER TABLE %s ALTER cov TYPE geocov.cov[] USING nullif(cov::text, %L)::geocov.cov[]',
        layer, '');
    IF geocov._column_type(layer, 'cov_stamp') IN ('text', 'varchar', 'numeric', 'float8') THEN
        EXECUTE format('ALTER TABLE %s ALTER cov_stamp TYPE bigint '
            'USING nullif(cov_stamp::text, %L)::numeric', layer, '');
    END IF;
END $$;
