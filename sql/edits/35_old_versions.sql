-- A client may send the statements of a split or a merge in any order, in separate transactions and
-- over different connections of a pool. So versions that an edit replaced or deleted are remembered
-- for a while. sql/operate/22_edit_rights.sql says who gets them back.

CREATE OR REPLACE FUNCTION geocov._memory_span() RETURNS interval
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN interval '15 minutes';

-- A feature's box, with its layer as a third dimension: a search of one layer meets no index entry
-- of another, not even in the counts of EXPLAIN.
CREATE OR REPLACE FUNCTION geocov._layer_box(layer_id integer, geom geometry) RETURNS geometry
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ST_MakeLine(
    ST_MakePoint(geocov._bounded(ST_XMin(geom)), geocov._bounded(ST_YMin(geom)), layer_id),
    ST_MakePoint(geocov._bounded(ST_XMax(geom)), geocov._bounded(ST_YMax(geom)), layer_id));

CREATE OR REPLACE FUNCTION geocov._may_edit(layer oid) RETURNS boolean LANGUAGE sql STABLE
RETURN has_any_column_privilege(layer, 'INSERT, UPDATE') OR has_table_privilege(layer, 'DELETE');

CREATE OR REPLACE FUNCTION geocov._may_read(layer geocov.layer) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (has_column_privilege(layer.layer, layer.geom_column, 'SELECT')
        AND has_column_privilege(layer.layer, 'cov', 'SELECT')
        AND has_column_privilege(layer.layer, 'cov_stamp', 'SELECT')
        AND (SELECT has_schema_privilege(c.relnamespace, 'USAGE') FROM pg_class c WHERE c.oid = layer.layer)
    ) IS TRUE;
END $$;

CREATE OR REPLACE FUNCTION geocov._row_text(whole_row anyelement) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
SET DateStyle = ISO SET IntervalStyle = iso_8601 SET extra_float_digits = 3 AS $$
BEGIN
    RETURN whole_row::text;
END $$;

-- Where row-level security applies, the whole row is kept, for the table's policies to judge.
CREATE OR REPLACE FUNCTION geocov._remember(
    layer_id integer, old_row anyelement, geom geometry, deleted boolean
) RETURNS void
LANGUAGE plpgsql STRICT SET search_path FROM CURRENT SET row_security = on
SET plan_cache_mode = force_generic_plan AS $$
#variable_conflict use_variable
DECLARE
    layer regclass := (SELECT l.layer FROM geocov.layer l WHERE l.id = layer_id);
    guarded boolean := row_security_active(layer);
    box geometry := CASE WHEN NOT guarded THEN geocov._layer_box(layer_id, geom) END;
    whole_row text := CASE WHEN guarded THEN geocov._row_text(old_row) END;
BEGIN
    IF geocov._may_edit(layer) AND NOT ST_IsEmpty(geom)
        AND geocov._fits(old_row.cov, geom) AND geocov._stamp_fits(old_row.cov_stamp, geom)
    THEN
        INSERT INTO geocov._old_version (layer_id, geom, cov, stamp, deleted, box, row_type, whole_row)
        VALUES (layer_id, geom, old_row.cov, old_row.cov_stamp, deleted, box, pg_typeof(old_row), whole_row);
    END IF;
END $$;

-- The policy lets the caller delete what has expired. A condition here would ask to read it.
CREATE OR REPLACE FUNCTION geocov._forget_old_versions() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF row_security_active('geocov._old_version') THEN
        DELETE FROM geocov._old_version;
    ELSE
        DELETE FROM geocov._old_version WHERE replaced_at < now() - geocov._memory_span();
    END IF;
END $$;


-- Whether the caller could select this row from the layer, if it were still there.
CREATE OR REPLACE FUNCTION geocov._passes_policies(layer_id integer, row_type oid, whole_row text)
RETURNS boolean LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
SET debug_print_parse = off SET debug_print_rewritten = off SET debug_print_plan = off AS $$
DECLARE
    layer pg_class := (SELECT c FROM geocov.layer l JOIN pg_class c ON c.oid = l.layer WHERE l.id = layer_id);
    condition text;
    passes boolean;
BEGIN
    IF has_table_privilege(layer.oid, 'SELECT') IS NOT TRUE THEN
        RETURN false;
    ELSIF NOT row_security_active(layer.oid) THEN
        RETURN true;
    END IF;
    SELECT format('(%s) AND %s',
        coalesce(string_agg(test, ' OR ') FILTER (WHERE p.polpermissive), 'false'),
        coalesce(string_agg(test, ' AND ') FILTER (WHERE NOT p.polpermissive), 'true'))
    INTO condition
    FROM pg_policy p, LATERAL (SELECT '(' || pg_get_expr(p.polqual, p.polrelid) || ')') qual (test)
    WHERE p.polrelid = layer.oid AND p.polcmd IN ('r', '*') AND EXISTS (
        SELECT FROM unnest(p.polroles) role
        WHERE CASE role WHEN 0 THEN true ELSE pg_has_role(role, 'USAGE') END);
    EXECUTE format('SELECT %s FROM (SELECT ($1::%s).*) %I', condition, row_type::regtype, layer.relname)
    INTO passes USING whole_row;
    RETURN passes IS TRUE;
EXCEPTION WHEN OTHERS THEN
    RETURN false;  -- the table has changed, or a policy fails; its message might quote the row
END $$;

-- Beneath a policy only the policy's own condition can use a spatial index, so a search puts its
-- box into the setting geocov.window. The policy reads it back through these.
CREATE OR REPLACE FUNCTION geocov._window() RETURNS geometry LANGUAGE sql STABLE
RETURN nullif(current_setting('geocov.window', true), '')::geometry;

CREATE OR REPLACE FUNCTION geocov._is_in_window(geom geometry, wanted geometry) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN geom && wanted;

CREATE OR REPLACE FUNCTION geocov._layer_boxes_meet(box geometry, wanted geometry) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN box &&& wanted;

CREATE OR REPLACE FUNCTION geocov._may_read_all(layer_id integer) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT geocov._may_read(l) AND NOT row_security_active(l.layer)
        FROM geocov.layer l WHERE l.id = layer_id);
END $$;

-- The window in one layer, if the caller may read all of that.
CREATE OR REPLACE FUNCTION geocov._readable_window() RETURNS geometry LANGUAGE sql STABLE
RETURN CASE WHEN geocov._may_read_all(ST_ZMin(geocov._window())::integer)
    THEN geocov._layer_box(ST_ZMin(geocov._window())::integer, geocov._window()) END;

-- The caller's recent versions whose boxes meet `near`. A superuser passes no policy, and needs
-- the conditions spelled out. An editor can write to the table directly, so entries are checked.
-- One without a stamp stands for the rows that a bulk DELETE let go.
CREATE OR REPLACE FUNCTION geocov._old_versions(layer_id integer, near geometry)
RETURNS TABLE (geom geometry, cov geocov.cov[], stamp bigint, replaced_at timestamptz, deleted boolean)
LANGUAGE plpgsql STABLE STRICT ROWS 10
SET search_path FROM CURRENT SET row_security = on
SET enable_seqscan = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    wanted geometry := geocov._layer_box(layer_id, geocov._search_box(near));
BEGIN
    PERFORM set_config('geocov.window', wanted::text, true);
    RETURN QUERY
    SELECT e.geom, e.cov, e.stamp, v.replaced_at, v.deleted
    FROM geocov._old_version v, unnest(coalesce(v.batch, ARRAY[(v.geom, v.cov, v.stamp)::geocov._version])) e
    WHERE (v.box &&& wanted OR v.box IS NULL AND v.geom && wanted) AND v.layer_id = $1
        AND v.editor = current_user AND now() - v.replaced_at <= geocov._memory_span()
        AND e.geom && wanted AND geocov._stamp_fits(e.stamp, e.geom) IS NOT FALSE
        AND geocov._fits(e.cov, e.geom) AND geocov._all_sound(e.cov);
END $$;
