-- Learning how accurate layers are.

COMMENT ON TYPE geocov.overlay_result IS
'The weighted mean of corresponding vertices, and variances before and after. The coordinate arrays run x1, y1, x2, y2 and so on; the rest is pooled.';
COMMENT ON TYPE geocov.layer_comparison IS
'A layer''s shift from the first, its sd along each axis with a 95 % interval, and the share of its matched vertices that are copies. method says how the sd was found, or why there is none.';
COMMENT ON TYPE geocov.accuracy_figure IS 'One line of an accuracy report.';

CREATE OR REPLACE FUNCTION geocov.overlay_variance(geom geometry[], weights float8[] DEFAULT NULL)
RETURNS geocov.overlay_result LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN geom IS NOT NULL THEN (geocov._overlay_variance(
    geocov._bounded_array(geom, 'geom'), weights, geocov._is_geographic(geom[array_lower(geom, 1)]))).value END;
COMMENT ON FUNCTION geocov.overlay_variance IS
'Variances before and after an overlay, from one geometry a layer whose vertices correspond. weights has one entry a layer, or a row x1, y1, x2, y2 ... for each layer.';

CREATE OR REPLACE FUNCTION geocov.overlay_covariance(geom geometry[], weights float8[] DEFAULT NULL)
RETURNS float8[] LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN geom IS NOT NULL THEN (geocov._overlay_covariance(
    geocov._bounded_array(geom, 'geom'), weights, geocov._is_geographic(geom[array_lower(geom, 1)]))).value END;
COMMENT ON FUNCTION geocov.overlay_covariance IS
'The 2n x 2n covariance of unit weight of an overlay. Divide it by a layer''s weight for that layer, or by the sum of the weights for the result.';

-- The geometry column of any table or view.
CREATE OR REPLACE FUNCTION geocov._geometry_column_of(layer regclass) RETURNS name
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    columns name[] := ARRAY(SELECT l.geom_column FROM geocov.layer l WHERE l.layer = $1);
BEGIN
    IF columns = '{}' THEN
        columns := ARRAY(SELECT a.attname FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid
            WHERE a.attrelid = layer
                AND ARRAY[t.oid, t.typbasetype]::regtype[] && '{geometry, geography}');
    END IF;
    IF 'geom' = ANY (columns) THEN
        columns := '{geom}';
    ELSIF cardinality(columns) <> 1 THEN
        PERFORM geocov._fail(format('%s has %s geometry columns', layer, cardinality(columns)),
            'Pass a table or view with one geometry column, or with one named geom.');
    END IF;
    RETURN columns[1];
END $$;

-- The geometry of any table or view, and its cov if it has one, in batches packed for numpy.
CREATE OR REPLACE FUNCTION geocov._read_vertices(layer regclass)
RETURNS TABLE (geoms bytea, cov_counts bytea, covs bytea)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    has_cov boolean := EXISTS (SELECT FROM pg_attribute a
        WHERE a.attrelid = layer AND a.attname = 'cov' AND a.atttypid = 'geocov.cov[]'::regtype);
    too_large boolean;
BEGIN
    -- The limit is that of server/assess.py. Counting stops there, and is far quicker than reading.
    IF pg_table_size(layer) > 5e7 THEN
        EXECUTE geocov._format($sql$
            SELECT EXISTS (SELECT FROM (SELECT sum(ST_NPoints({geom:I}::geometry))
                OVER (ROWS UNBOUNDED PRECEDING) FROM {layer}) t (count) WHERE count > 1e7)
            $sql$, jsonb_build_object('geom', geocov._geometry_column_of(layer), 'layer', layer))
        INTO too_large;
    END IF;
    IF too_large THEN
        PERFORM geocov._fail(format('%s has more than 10,000,000 vertices', layer),
            'Pass a view of one district.');
    END IF;
    RETURN QUERY EXECUTE geocov._format($sql$
        SELECT string_agg(ST_AsEWKB(geom, 'NDR'), ''),
            string_agg(int4send(coalesce(cardinality(cov), 0)), '') FILTER (WHERE $1),
            string_agg(array_send(cov), '')
        FROM (SELECT {geom:I}::geometry AS geom, {cov} AS cov, row_number() OVER () / 20000 AS batch
            FROM {layer} WHERE NOT ST_IsEmpty({geom:I}::geometry)) t
        GROUP BY batch
        $sql$, jsonb_build_object('geom', geocov._geometry_column_of(layer), 'layer', layer,
            'cov', CASE WHEN has_cov THEN 'cov' ELSE 'NULL::geocov.cov[]' END))
    USING has_cov;
END $$;

-- The widest correlation among the sources of a table's rows, in metres; NULL if none declares any.
CREATE OR REPLACE FUNCTION geocov._declared_correlation(
    layer regclass, OUT share float8, OUT length float8)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_attribute a WHERE a.attrelid = layer AND a.attname = 'cov_source'
        AND has_column_privilege(layer, a.attnum, 'SELECT'))
    THEN
        EXECUTE geocov._format($sql$
            SELECT max(shared_share), max(correlation_length) FROM geocov.source
            WHERE correlation_length > 0 AND name IN (SELECT cov_source::text FROM {layer})
            $sql$, jsonb_build_object('layer', layer))
        INTO share, length;
    END IF;
END $$;

CREATE OR REPLACE FUNCTION geocov._check_comparison(layers regclass[], tolerance float8)
RETURNS void LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    IF coalesce(cardinality(layers), 0) NOT BETWEEN 2 AND 20 OR array_ndims(layers) > 1
        OR cardinality(layers) <> (SELECT count(DISTINCT l) FROM unnest(layers) l) THEN
        PERFORM geocov._fail('a comparison takes from 2 to 20 different layers',
            'Name each table or view once, and none as NULL.');
    ELSIF NOT coalesce(tolerance BETWEEN 1e-12 AND 1e12, false) THEN
        PERFORM geocov._fail(
            format('tolerance must be positive and finite, not %s', coalesce(tolerance::text, 'NULL')),
            'Give the farthest apart that two versions of one vertex are likely to lie.');
    END IF;
END $$;

CREATE OR REPLACE FUNCTION geocov.compare_layers(
    layers regclass[], tolerance float8, copy_tolerance float8 DEFAULT NULL)
RETURNS SETOF geocov.layer_comparison LANGUAGE plpgsql STABLE ROWS 3
SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM geocov._check_comparison(layers, tolerance),
        geocov._check_size(copy_tolerance, 'copy_tolerance');
    RETURN QUERY SELECT * FROM unnest((geocov._compare_layers(
        layers::oid[]::bigint[], layers::text[], tolerance, copy_tolerance)).value);
END $$;
COMMENT ON FUNCTION geocov.compare_layers IS
'Estimates the shift and accuracy of two or more tables, registered or not, from the corners that they have in common, or else from the offsets across their lines. Vertices whose offsets agree within copy_tolerance (by default 1 cm) are copies, and are left out of the accuracy.';

CREATE OR REPLACE FUNCTION geocov.add_estimated_source(name text, estimate geocov.layer_comparison,
    with_shift boolean DEFAULT false, replace boolean DEFAULT false)
RETURNS geocov.cov LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    sd float8 := estimate.sd / estimate.units_per_metre;
    x float8 := CASE WHEN with_shift THEN estimate.shift_x / estimate.units_per_metre ELSE 0 END;
    y float8 := CASE WHEN with_shift THEN estimate.shift_y / estimate.units_per_metre ELSE 0 END;
    cov geocov.cov := (sd * sd + x * x, x * y, sd * sd + y * y);
BEGIN
    IF sd = 0 THEN
        PERFORM geocov._fail(
            format('the sd of %s is too small to measure against the other layers', estimate.layer),
            'Zero would mean exact. Pass geocov.cov_from_sd(sd_high / units_per_metre) to '
            'geocov.add_source, or compare better layers.');
    ELSIF cov.xx IS NULL THEN
        PERFORM geocov._fail(format('%s has no estimate to store', estimate.layer),
            'The method column of compare_layers says why.');
    END IF;
    PERFORM geocov.add_source(name, cov, replace => replace, description => format(
        'From %s matched vertices of %s; %s', estimate.matched, estimate.layer, estimate.method));
    RETURN cov;
END $$;
COMMENT ON FUNCTION geocov.add_estimated_source IS
'Stores a row of compare_layers as a source, in ground metres, and returns its covariance. with_shift counts the shift from the first layer as error too.';

CREATE OR REPLACE FUNCTION geocov.accuracy_report(
    layer regclass, checkpoints regclass, tolerance float8)
RETURNS SETOF geocov.accuracy_figure LANGUAGE plpgsql STABLE ROWS 20
SET search_path FROM CURRENT AS $$
DECLARE
    layers regclass[] := ARRAY[layer, checkpoints];
BEGIN
    PERFORM geocov._check_comparison(layers, tolerance);
    RETURN QUERY SELECT * FROM unnest(
        (geocov._accuracy_report(layers::oid[]::bigint[], layers::text[], tolerance)).value);
END $$;
COMMENT ON FUNCTION geocov.accuracy_report IS
'Bias, RMSE, CE90, CE95 and the NSSDA and ASPRS figures of a layer against check points, each set against the nearest corner within tolerance; and, if the layer has covariance, a test of whether it is believable.';
