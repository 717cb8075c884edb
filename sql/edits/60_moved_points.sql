-- One point can seldom prove that it was moved as a whole, so its row gets a covariance that errs large.
-- Several points that one statement moves by one map do prove it, and get their own back. So does one
-- point, if a line or a polygon of the same statement has moved with it.

-- geocov.points_<layer> is 'moved' once a point has, and 'measured' once any brings a new accuracy.
CREATE OR REPLACE FUNCTION geocov._note_moved_point(layer_id integer, only_moved boolean) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    setting text := 'geocov.points_' || layer_id;
BEGIN
    IF current_setting(setting, true) IS DISTINCT FROM 'measured' THEN
        PERFORM set_config(setting, CASE WHEN only_moved THEN 'moved' ELSE 'measured' END, true);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION geocov._is_moved_point(before geometry, geom geometry) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ST_NPoints(before) = 1 AND ST_NPoints(geom) = 1
    AND ST_SRID(before) = ST_SRID(geom) AND NOT before = geom;

CREATE OR REPLACE FUNCTION geocov._place_of(one_point geometry) RETURNS point
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN point(geocov._bounded(ST_XMin(one_point)), geocov._bounded(ST_YMin(one_point)));

-- Up to eight, which a coordinate in the millions still holds.
CREATE OR REPLACE FUNCTION geocov._decimals(coordinate float8) RETURNS integer
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN min_scale(round(coordinate::numeric, 8));

-- A shift by a round amount leaves the last digits of both coordinates as they were. Three such
-- digits in each come about by chance once in a million moves.
CREATE OR REPLACE FUNCTION geocov._is_round_shift(before point, move point) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN greatest(geocov._decimals(move[0]), geocov._decimals(move[1])) + 3
    <= least(geocov._decimals(before[0]), geocov._decimals(before[1]));

-- The covariance of a point that proves a shift, or a scale about the origin; else NULL.
CREATE OR REPLACE FUNCTION geocov._lone_point_cov(edit geocov._edit) RETURNS geocov.cov[]
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    before point := geocov._place_of(edit.old_geom);
    move point := geocov._place_of(edit.geom) - before;
    scale float8 := 1 + move[0] / nullif(before[0], 0);
BEGIN
    IF NOT geocov._is_moved_point(edit.old_geom, edit.geom) THEN
        RETURN NULL;
    ELSIF geocov._is_round_shift(before, move) THEN
        RETURN edit.old_cov;
    ELSIF geocov._keeps_odd_direction(before, move) AND abs(scale) BETWEEN 1e-7 AND 1e7 THEN
        RETURN ARRAY[geocov._mapped(edit.old_cov[1], geocov._in_lengths(
            scale, 0, 0, scale, geocov._axis_lengths(edit.old_geom), geocov._axis_lengths(edit.geom)))];
    END IF;
    RETURN NULL;
END $$;

-- The fast path for a point that was no worse than its source's circle, and was dragged beyond even
-- coarse rounding, which is six times a drag's clearance. NULL for any other change.
CREATE OR REPLACE FUNCTION geocov._cov_after_point_drag(
    layer_id integer, geom geometry, old_geom geometry, cov geocov.cov[], fresh geocov.cov[], clearance float8
) RETURNS geocov.cov[] LANGUAGE plpgsql STRICT SET search_path FROM CURRENT AS $$
DECLARE
    before point := geocov._place_of(old_geom);
    move point := geocov._place_of(geom) - before;
BEGIN
    IF geocov._is_moved_point(old_geom, geom) AND move <-> point(0, 0) > 6 * clearance
        AND geocov._is_circle(fresh[1]) AND geocov._largest_variance(cov[1]) <= (fresh[1]).xx
        AND NOT (geocov._is_round_shift(before, move) OR geocov._is_parallel(before, move))
    THEN
        PERFORM geocov._note_moved_point(layer_id, only_moved => true);
        RETURN fresh;
    END IF;
    RETURN NULL;
END $$;

-- NULL unless one map takes every point to its new place, and by more than rounding. A lone point is
-- fitted together with the witness, which is another row before and after.
CREATE OR REPLACE FUNCTION geocov._moved_points_cov(
    before geometry[], cov geocov.cov[], after geometry[], witness geometry[]
) RETURNS geocov.cov[] LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    points integer := cardinality(cov);
    edit geocov._edit;
    moved geocov.cov[];
BEGIN
    IF points = 1 AND witness IS NOT NULL THEN
        before := before || witness[1:1];
        after := after || witness[2:2];
        cov := cov || geocov._per_vertex(cov, witness[1]);
    END IF;
    IF (SELECT count(DISTINCT ST_SRID(g)) > 1 OR count(*) < 2 FROM unnest(after) g) THEN
        RETURN NULL;
    END IF;
    edit.old_geom := ST_Points(ST_Collect(ARRAY(SELECT ST_Force2D(g) FROM unnest(before) g)));
    edit.geom := ST_Points(ST_Collect(ARRAY(SELECT ST_Force2D(g) FROM unnest(after) g)));
    moved := (geocov._moved_cov(edit, (edit.old_geom, cov)::geocov.feature)).cov;
    RETURN CASE WHEN NOT geocov._has_gaps(moved) THEN moved[:points] END;
END $$;

CREATE OR REPLACE FUNCTION geocov._is_witness(before geometry, geom geometry) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ST_NPoints(geom) > 1 AND ST_NPoints(before) = ST_NPoints(geom)
    AND ST_SRID(before) = ST_SRID(geom) AND NOT before = geom;

-- The UPDATE that does it, from the trigger's transition tables. NULL if the editor may not run it.
CREATE OR REPLACE FUNCTION geocov._moved_points_sql(layer geocov.layer) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF (has_table_privilege(layer.layer, 'SELECT') AND has_column_privilege(layer.layer, 'cov', 'UPDATE'))
        IS NOT TRUE
    THEN
        RETURN NULL;
    END IF;
    RETURN geocov._format($sql$
        WITH changes AS NOT MATERIALIZED (
            SELECT row_key, old.geom AS before, old.cov, new.geom AS after
            FROM (SELECT {row_key}, geocov._base_geometry(t.{geom}), t.cov FROM old_rows t)
                old (row_key, geom, cov)
            JOIN (SELECT {row_key}, geocov._base_geometry(t.{geom}) FROM new_rows t) new (row_key, geom)
                USING (row_key)),
        moves AS (
            SELECT pg_catalog.unnest(keys) AS row_key, ARRAY[pg_catalog.unnest(moved)] AS cov
            FROM (
                SELECT pg_catalog.array_agg(row_key), geocov._moved_points_cov(pg_catalog.array_agg(before),
                    pg_catalog.array_agg(cov[1]), pg_catalog.array_agg(after),
                    CASE WHEN pg_catalog.int84eq(pg_catalog.count(*), 1) THEN (
                        SELECT ARRAY[before, after] FROM changes WHERE geocov._is_witness(before, after)
                        ORDER BY row_key LIMIT 1) END)
                FROM changes WHERE geocov._is_moved_point(before, after)
            ) points (keys, moved) WHERE moved IS NOT NULL)
        UPDATE {name} t SET cov = c.cov FROM (SELECT *, {typed_key} FROM moves c OFFSET 0) c
        WHERE {same_row} AND pg_catalog.array_ne(t.cov, c.cov)
        $sql$, to_jsonb(geocov._layer_sql(layer.layer)));
END $$;

-- A column may be of a domain over geometry.
CREATE OR REPLACE FUNCTION geocov._base_geometry(geom geometry) RETURNS geometry
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN geom;

-- No search_path is pinned here, as the table's own triggers see the UPDATE.
CREATE OR REPLACE FUNCTION geocov._after_points_moved() RETURNS trigger
LANGUAGE plpgsql SET jit = off SET DateStyle = ISO AS $$
DECLARE
    statement pg_catalog.text;
BEGIN
    IF EXISTS (SELECT FROM new_rows OFFSET 1) THEN
        statement := geocov._moved_points_sql(geocov._layer_of(TG_RELID));
    END IF;
    IF statement IS NOT NULL THEN
        EXECUTE statement;
    END IF;
    RETURN NULL;
END $$;
