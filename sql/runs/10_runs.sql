-- The life of a layer run: start, read, propose, finish. An operation such as snap_layer only
-- decides what to propose. Nothing is written to a layer except by _write_changes.

COMMENT ON TYPE geocov.run_result IS
'What a layer run did, or in a dry run would do. max_shift is the farthest that any vertex moved.';
COMMENT ON TABLE geocov.run IS 'One row for each layer run. Deleting a run deletes its history.';
COMMENT ON TABLE geocov.change IS
'Each row that a run changed, or a dry run would change, before and after. row_key is its primary key as text. shift is the farthest that a vertex moved, outline_shift the Hausdorff distance between the two outlines, and area_change the new area less the old.';
COMMENT ON TABLE geocov.conflict IS
'What a run left undone or finds suspect, with a place and a reason.';

-- Pieces of dynamic SQL for a registered layer, whose row is t. The key, as text, is c.row_key.
-- same_row needs the columns typed_key, from a subquery with OFFSET 0: beneath row-level security,
-- a cast in the join itself would rule out the index, and a run would take quadratic time.
-- With only pg_catalog on the path, every name comes out qualified.
CREATE OR REPLACE FUNCTION geocov._layer_sql(layer regclass,
    OUT name text, OUT geom text, OUT row_key text, OUT typed_key text, OUT same_row text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    SELECT l.layer::text, quote_ident(l.geom_column) INTO name, geom
    FROM geocov.layer l WHERE l.layer = $1;
    IF NOT FOUND THEN
        PERFORM geocov._fail(format('%s is not a registered layer', coalesce($1::text, 'NULL')),
            'Call geocov.register_layer on it first.');
    END IF;
    SELECT format(CASE WHEN count(*) = 1 THEN '%s' ELSE 'ARRAY[%s]::text' END,
            string_agg(format('t.%I::text', a.attname), ', ' ORDER BY k.place)),
        string_agg(format('%s::%s AS key_%s',
            CASE WHEN i.indnkeyatts = 1 THEN 'c.row_key'
                ELSE format('(c.row_key::text[])[%s]', k.place) END,
            format_type(a.atttypid, a.atttypmod), k.place), ', '),
        string_agg(format('t.%I = c.key_%s', a.attname, k.place), ' AND ')
    INTO row_key, typed_key, same_row
    FROM pg_index i
    CROSS JOIN unnest(i.indkey::int2[]) WITH ORDINALITY AS k (attnum, place)
    JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = k.attnum
    WHERE i.indrelid = $1 AND i.indisprimary AND k.place <= i.indnkeyatts;
    IF same_row IS NULL THEN
        PERFORM geocov._fail(format('%s has no primary key', name), 'Add one with ALTER TABLE.');
    END IF;
END $$;

-- Writers wait and readers do not. One order of locking keeps two runs from deadlocking. A client
-- that holds a row FOR UPDATE counts as a writer, since its UPDATE would wait for a run that waits for it.
CREATE OR REPLACE FUNCTION geocov._lock_layers(layers regclass[], hold regclass[])
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    layer regclass;
BEGIN
    FOR layer IN SELECT l FROM unnest(layers || hold) l ORDER BY l::oid LOOP
        IF layer = ANY (layers) THEN
            EXECUTE format('LOCK TABLE %s IN EXCLUSIVE MODE', layer);
        ELSIF has_table_privilege(layer, 'UPDATE') THEN  -- a mere reader may not block writers
            EXECUTE format('LOCK TABLE %s IN SHARE MODE', layer);
        END IF;
    END LOOP;
    PERFORM geocov._require_current(layers || hold);
END $$;

-- With lock => false, the caller has locked the rows that the run may change. With node_held the
-- held layers are written too, so they stand in both of the run's lists.
CREATE OR REPLACE FUNCTION geocov._start_run(
    operation text, layer regclass, tolerance float8, with_layers regclass[], hold regclass[],
    area geometry, dry_run boolean, lock boolean DEFAULT true,
    scope text DEFAULT 'all', suspects text DEFAULT 'join', z_tolerance float8 DEFAULT NULL,
    node_held boolean DEFAULT false, node_lines boolean DEFAULT false, keep_shape boolean DEFAULT false)
RETURNS bigint LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    layers regclass[] := layer || ARRAY(
        SELECT DISTINCT l FROM unnest(with_layers) l WHERE l IS DISTINCT FROM layer);
    scopes text[] := '{all, between_layers}'::text[]
        || CASE operation WHEN 'snap_layer' THEN '{loose_ends}'::text[] END;
    run_id bigint;
BEGIN
    hold := ARRAY(SELECT DISTINCT unnest(hold));
    PERFORM geocov._check_size(tolerance, 'tolerance');
    PERFORM geocov._check_size(z_tolerance, 'z_tolerance');
    PERFORM geocov._layer_sql(l) FROM unnest(layers || hold) l;
    IF layers && hold THEN
        PERFORM geocov._fail('a layer in hold is also named as one to move',
            'Name each layer once: as layer, in with_layers, or in hold.');
    ELSIF num_nulls(dry_run, node_held, node_lines, keep_shape) > 0 THEN
        PERFORM geocov._fail(CASE WHEN dry_run IS NULL THEN 'dry_run' WHEN node_held IS NULL THEN 'node_held'
            WHEN node_lines IS NULL THEN 'node_lines' ELSE 'keep_shape' END || ' is NULL', 'Give true or false.');
    ELSIF (scope = ANY (scopes)) IS NOT TRUE THEN
        PERFORM geocov._fail(format('scope %L is not one of %s', scope, operation),
            format('Use one of: %s.', array_to_string(scopes, ', ')));
    ELSIF scope = 'between_layers' AND cardinality(layers || hold) < 2 THEN
        PERFORM geocov._fail('scope ''between_layers'' needs a second layer',
            'Name one in with_layers or in hold.');
    ELSIF (suspects IN ('join', 'skip')) IS NOT TRUE THEN
        PERFORM geocov._fail(format('suspects %L is unknown', suspects), 'Use ''join'' or ''skip''.');
    ELSIF ST_Dimension(area) < 2 AND NOT ST_IsEmpty(area) OR NOT ST_IsValid(area, 0) THEN
        PERFORM geocov._fail('area is not a valid polygon',
            'Use ST_MakeEnvelope, ST_Buffer or ST_MakeValid.');
    ELSIF node_held THEN
        layers := layers || hold;
    END IF;
    IF lock AND NOT dry_run THEN
        PERFORM geocov._lock_layers(layers, hold);
    ELSIF dry_run THEN
        PERFORM geocov._require_current(layers || hold);
    END IF;
    INSERT INTO geocov.run (operation, layers, hold, tolerance, area, dry_run,
        scope, suspects, z_tolerance, node_held, node_lines, keep_shape)
    VALUES (operation, layers, hold, tolerance, area, dry_run,
        scope, suspects, z_tolerance, node_held, node_lines, keep_shape)
    RETURNING id INTO run_id;
    RETURN run_id;
END $$;

CREATE OR REPLACE FUNCTION geocov._has_correlated_source()
RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM geocov.source s WHERE s.correlation_length > 0);

-- A query for the features of one layer that meet a region. Its one argument is `within`.
CREATE OR REPLACE FUNCTION geocov._features_sql(layer regclass, region geometry,
    OUT query text, OUT within geometry, OUT srid integer)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET extra_float_digits = 1 AS $$
DECLARE
    parts record := geocov._layer_sql(layer);
    generalization text := 'NULL::float8';
BEGIN
    EXECUTE geocov._format('SELECT ST_SRID({geom}) FROM {name} WHERE {geom} IS NOT NULL LIMIT 1',
        to_jsonb(parts)) INTO srid;
    within := CASE ST_SRID(region) WHEN 0 THEN ST_SetSRID(region, srid) ELSE region END;
    IF ST_SRID(within) <> srid THEN
        PERFORM geocov._fail(
            format('area has SRID %s, but %s has SRID %s', ST_SRID(region), layer, srid),
            'Bring area to the layer''s SRID with ST_Transform.');
    END IF;
    IF EXISTS (SELECT FROM geocov.source s WHERE s.generalization > 0) THEN
        generalization := format('CASE WHEN s.generalization > 0 THEN s.generalization * %s ELSE 0 END',
            CASE WHEN geocov._srid_is_stretched(srid) THEN format('geocov._units_per_metre(t.%s)', parts.geom)
                ELSE format('%L::float8', 1 / geocov._metres_per_unit(srid)) END);
    END IF;
    query := geocov._format($sql$
        SELECT {row_key} AS key, ST_AsEWKB(t.{geom}, 'NDR') AS geom,
            int4send(coalesce(cardinality(t.cov), 0)) AS cov_count, array_send(t.cov) AS cov,
            float8send({generalization}) AS generalization, {source} AS source,
            geocov._is_stale(t.{geom}, t.cov, {stamp}) AS stale
        FROM {name} t LEFT JOIN geocov.source s ON s.name = t.cov_source
        WHERE NOT ST_IsEmpty(t.{geom}) AND ($1 IS NULL OR t.{geom} && $1 AND CASE
            WHEN ST_SRID(t.{geom}) = ST_SRID($1) AND ST_Perimeter(t.{geom}) + ST_Length(t.{geom}) < 'infinity'
            THEN ST_Intersects(t.{geom}, $1)
            ELSE true END)  -- a row that PostGIS would fail on is read, and refused by name
        $sql$, to_jsonb(parts) || jsonb_build_object('generalization', generalization,
            'stamp', CASE WHEN has_column_privilege(layer, 'cov_stamp', 'SELECT') THEN 't.cov_stamp' ELSE 'NULL' END,
            'source', CASE WHEN geocov._has_correlated_source() THEN 's.name' ELSE 'NULL::text' END));
END $$;

-- The same features, packed for numpy.
CREATE OR REPLACE FUNCTION geocov._read_features(layer regclass, region geometry,
    OUT keys text[], OUT geoms bytea, OUT cov_counts bytea, OUT covs bytea,
    OUT generalizations bytea, OUT sources text[], OUT srid integer)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET DateStyle = ISO SET jit = off AS $$
DECLARE
    features record := geocov._features_sql(layer, region);
    stale_key text;
BEGIN
    EXECUTE geocov._format($sql$
        SELECT array_agg(key), string_agg(geom, ''), string_agg(cov_count, ''), string_agg(cov, ''),
            string_agg(generalization, ''), array_agg(source) FILTER (WHERE $2), min(key) FILTER (WHERE stale)
        FROM ({query}) f
        $sql$, jsonb_build_object('query', features.query))
    INTO keys, geoms, cov_counts, covs, generalizations, sources, stale_key
    USING features.within, geocov._has_correlated_source();
    IF stale_key IS NOT NULL THEN
        PERFORM geocov._refuse_stale(format('row %s of %s', stale_key, layer));
    END IF;
    srid := features.srid;
END $$;

-- Where each of some geometries is invalid, or as a line crosses itself; no row for a sound one.
-- A line that meets itself only at its vertices has no place.
CREATE OR REPLACE FUNCTION geocov._find_faults(geoms bytea[])
RETURNS TABLE (place bigint, valid boolean, reason text, x float8, y float8)
LANGUAGE sql IMMUTABLE PARALLEL SAFE SET jit = off
BEGIN ATOMIC
    WITH given AS MATERIALIZED (
        SELECT place, ST_GeomFromEWKB(wkb) AS geom
        FROM unnest(geoms) WITH ORDINALITY AS u (wkb, place))
    SELECT g.place, d.valid, coalesce(d.reason, 'Self-crossing'), ST_X(at.geom), ST_Y(at.geom)
    FROM given g, ST_IsValidDetail(g.geom) d, LATERAL (SELECT CASE WHEN d.valid
        THEN ST_GeometryN(ST_Difference(ST_Points(ST_UnaryUnion(g.geom)), ST_Points(g.geom)), 1)
        ELSE d.location END) at (geom)
    WHERE NOT d.valid OR (GeometryType(g.geom) ~ 'LINESTRING' AND NOT ST_IsSimple(g.geom));
END;

-- In the square of the layer's unit; on longitude/latitude, in square metres.
CREATE OR REPLACE FUNCTION geocov._area(geom geometry, geographic boolean)
RETURNS float8 LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN geographic AND ST_Dimension(geom) = 2 THEN ST_Area(geom::geography)
    ELSE ST_Area(geom) END;

-- Rows share few covariance arrays, so each is sent and parsed once; cov_of says which is whose.
-- The old rows are fetched by key, since a hash join would read the whole layer for each batch.
-- For single points outline_shifts is NULL, as it equals shifts.
CREATE OR REPLACE FUNCTION geocov._propose(
    run_id bigint, layer regclass, keys text[], geoms bytea[], covs text[], cov_of integer[],
    shifts float8[], outline_shifts float8[], vertices_moved bigint, max_shift float8,
    max_outline_shift float8, geographic boolean)
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
BEGIN
    EXECUTE geocov._format($sql$
        INSERT INTO geocov.change (run_id, layer, row_key, shift, outline_shift, area_change,
            old_geom, old_cov, new_geom, new_cov)
        SELECT $1, $2, c.row_key, c.shift, coalesce(c.outline_shift, c.shift),
            CASE WHEN $8 IS NULL THEN 0 ELSE geocov._area(c.geom, $9) - geocov._area(old.geom, $9) END,
            old.geom, old.cov, c.geom, new.cov
        FROM (SELECT *, {typed_key} FROM (
            SELECT unnest($3) AS row_key, ST_GeomFromEWKB(unnest($4)) AS geom, unnest($6) AS place,
                unnest($7) AS shift, unnest($8) AS outline_shift
        ) c OFFSET 0) c
        JOIN (SELECT cov::geocov.cov[], place::integer FROM unnest($5) WITH ORDINALITY u (cov, place)
            OFFSET 0) new USING (place),
        LATERAL (SELECT t.{geom} AS geom, t.cov FROM {name} t WHERE {same_row} OFFSET 0) old
        $sql$, to_jsonb(geocov._layer_sql(layer)))
    USING run_id, layer, keys, geoms, covs, cov_of, shifts, outline_shifts, geographic;
    UPDATE geocov.run r
    SET features_changed = r.features_changed + cardinality(keys),
        vertices_moved = r.vertices_moved + _propose.vertices_moved,
        max_shift = greatest(r.max_shift, _propose.max_shift),
        max_outline_shift = greatest(r.max_outline_shift, _propose.max_outline_shift)
    WHERE r.id = run_id;
END $$;

-- The UPDATE that gives a layer's rows the new or the old side of a run's changes.
CREATE OR REPLACE FUNCTION geocov._write_sql(run_id bigint, layer regclass, side text)
RETURNS text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    parts record := geocov._layer_sql(layer);
BEGIN
    RETURN geocov._format($sql$
        UPDATE {name} t SET {geom} = c.{side}_geom, cov = c.{side}_cov,
            cov_stamp = geocov._stamp(c.{side}_geom, c.{side}_cov)
        FROM (SELECT *, {typed_key} FROM geocov.change c
            WHERE c.run_id = {run_id} AND c.layer = {name:L}::pg_catalog.regclass OFFSET 0) c
        WHERE {same_row}
        $sql$, to_jsonb(parts) || jsonb_build_object('side', side, 'run_id', run_id));
END $$;

-- The table's own triggers may have altered what a run wrote. Undo must know what was stored.
CREATE OR REPLACE FUNCTION geocov._record_stored(run_id bigint, layer regclass)
RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF EXISTS (SELECT FROM geocov._own_triggers(layer)) THEN
        EXECUTE geocov._format($sql$
            UPDATE geocov.change recorded SET new_geom = t.{geom}, new_cov = t.cov
            FROM (SELECT id, {typed_key} FROM geocov.change c WHERE c.run_id = $1 AND c.layer = $2 OFFSET 0) c
            JOIN {name} t ON {same_row}
            WHERE recorded.run_id = $1 AND recorded.id = c.id AND t.{geom} IS NOT NULL
                AND record_image_ne(ROW(t.{geom}::geometry, t.cov), ROW(recorded.new_geom, recorded.new_cov))
            $sql$, to_jsonb(geocov._layer_sql(layer))) USING run_id, layer;
    END IF;
END $$;

-- This runs under the caller's search_path, on which the table's own triggers may rely. The
-- setting tells geocov's triggers to pass these rows, but not those that other triggers write.
CREATE OR REPLACE FUNCTION geocov._write_changes(run_id bigint, layers regclass[], side text)
RETURNS bigint LANGUAGE plpgsql SET jit = off AS $$
DECLARE
    before pg_catalog.text := pg_catalog.current_setting('geocov.writing', true);
    layer pg_catalog.regclass;
    written bigint;
    total bigint := 0;
BEGIN
    PERFORM pg_catalog.set_config('geocov.writing',
        pg_catalog.pg_trigger_depth()::pg_catalog.text, true);
    FOREACH layer IN ARRAY layers LOOP
        EXECUTE geocov._write_sql(run_id, layer, side);
        GET DIAGNOSTICS written = ROW_COUNT;
        total := total OPERATOR(pg_catalog.+) written;
    END LOOP;
    PERFORM pg_catalog.set_config('geocov.writing', coalesce(before, ''), true);
    RETURN total;
END $$;

CREATE OR REPLACE FUNCTION geocov._require_written(written bigint, wanted bigint)
RETURNS boolean LANGUAGE sql
RETURN CASE WHEN written = wanted THEN true ELSE geocov._fail(
    format('only %s of the run''s %s rows could be written, so none was', written, wanted),
    'A row-level policy or a trigger of the table holds the others back.', '42501') END;

CREATE OR REPLACE FUNCTION geocov._finish_run(run_id bigint)
RETURNS geocov.run_result LANGUAGE sql
BEGIN ATOMIC
    SELECT geocov._require_written(geocov._write_changes(id, layers, 'new'), features_changed)
    FROM geocov.run WHERE id = _finish_run.run_id AND NOT dry_run AND features_changed > 0;
    SELECT geocov._record_stored(id, unnest(layers))
    FROM geocov.run WHERE id = _finish_run.run_id AND NOT dry_run AND features_changed > 0;
    UPDATE geocov.run r SET conflicts = (SELECT count(*) FROM geocov.conflict c WHERE c.run_id = r.id)
    WHERE r.id = _finish_run.run_id
    RETURNING r.id, r.features_changed, r.vertices_moved, r.max_shift, r.conflicts;
END;
