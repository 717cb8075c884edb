-- Searching a layer for the features that an edit may derive from.
--
-- These are STABLE, as is the trigger that calls them. They thus see the layer as it was when the
-- statement began, with the rows that the statement itself has deleted.

-- The rows of a layer whose boxes meet `near`, as far as the caller may read them.
CREATE OR REPLACE FUNCTION geocov._rows_near(layer geocov.layer, near geometry)
RETURNS TABLE (geom geometry, cov geocov.cov[], stamp bigint)
LANGUAGE plpgsql STABLE ROWS 10 SET search_path FROM CURRENT AS $$
BEGIN
    IF geocov._may_read(layer) THEN
        FOR geom, cov, stamp IN EXECUTE format(
            'SELECT %I::geometry, cov, cov_stamp FROM %s WHERE %I && $1 AND cov IS NOT NULL',
            layer.geom_column, layer.layer, layer.geom_column) USING geocov._search_box(near)
        LOOP
            CONTINUE WHEN NOT geocov._fits(cov, geom) OR geocov._is_stale(geom, cov, stamp);
            RETURN NEXT;
        END LOOP;
    END IF;
END $$;

-- Present rows and remembered versions near a geometry.
CREATE OR REPLACE FUNCTION geocov._versions_near(layer_id integer, near geometry, with_present boolean DEFAULT true)
RETURNS TABLE (
    geom geometry, cov geocov.cov[], stamp bigint, replaced_at timestamptz, deleted boolean)
LANGUAGE plpgsql STABLE ROWS 10 SET search_path FROM CURRENT AS $$
BEGIN
    RETURN QUERY
    SELECT r.geom, r.cov, r.stamp, NULL, NULL
    FROM geocov.layer l, geocov._rows_near(l, near) r WHERE l.id = layer_id AND with_present
    UNION ALL
    SELECT v.geom, v.cov, v.stamp, v.replaced_at, v.deleted
    FROM geocov._old_versions(layer_id, near) v;
END $$;

-- A box that holds whatever rounding may have made a geometry from.
CREATE OR REPLACE FUNCTION geocov._rounding_box(geom geometry) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN ST_Expand(ST_Envelope(geom), 3 / (geocov._axis_lengths(geom))[0]);
END $$;

CREATE OR REPLACE FUNCTION geocov._column_typmod(layer geocov.layer) RETURNS integer
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        SELECT greatest(a.atttypmod, t.typtypmod) FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid
        WHERE a.attrelid = layer.layer AND a.attname = layer.geom_column);
END $$;

-- 0 if the column states none.
CREATE OR REPLACE FUNCTION geocov._column_srid(layer geocov.layer) RETURNS integer LANGUAGE sql STABLE
RETURN postgis_typmod_srid(geocov._column_typmod(layer));

CREATE OR REPLACE FUNCTION geocov._is_quick_to_search(layer_id integer) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM geocov.layer l
        JOIN pg_attribute a ON a.attrelid = l.layer AND a.attname = l.geom_column
        LEFT JOIN pg_index i ON i.indrelid = l.layer AND i.indkey[0] = a.attnum
        WHERE l.id = layer_id AND (i.indisvalid OR pg_relation_size(l.layer) < 1000000));
END $$;

-- Searches that are dear would slow a bulk load down, so they are given up after 100 in a row have
-- found nothing: for the statement, or without an index for the transaction. Call this before a
-- search, and with `hit` after a find. A caller that is told no must not come to invent accuracy.
CREATE OR REPLACE FUNCTION geocov._may_search(
    layer_id integer, hit boolean DEFAULT false, counter text DEFAULT 'misses'
) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    setting text := format('geocov.%s_%s', counter, layer_id);
    statement text := extract(epoch FROM statement_timestamp());
    state text[] := string_to_array(current_setting(setting, true), ' ');
    misses integer := CASE WHEN hit THEN 0 ELSE coalesce(state[2]::integer, 0) END;
BEGIN
    IF state[1] <> statement THEN
        misses := CASE WHEN geocov._is_quick_to_search(layer_id) THEN 0 ELSE misses END;
    END IF;
    IF misses >= 100 THEN
        RETURN false;
    END IF;
    PERFORM set_config(setting, statement || ' ' || misses + 1, true);
    RETURN true;
END $$;

CREATE OR REPLACE FUNCTION geocov._was_read(layer regclass) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM pg_locks k WHERE k.relation = layer AND k.pid = pg_backend_pid());
END $$;

CREATE OR REPLACE FUNCTION geocov._had_rows(layer geocov.layer) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    had boolean := false;
BEGIN
    IF geocov._may_read(layer) THEN
        EXECUTE format('SELECT EXISTS (SELECT FROM %s WHERE cov IS NOT NULL)', layer.layer) INTO had;
    END IF;
    RETURN had;
END $$;

-- The layers that are searched for parents however often that was in vain, since the statement itself
-- may be copying from them: its own, and those of another SRID that the transaction has read.
-- geocov.read_<layer> holds them until the statement ends.
CREATE OR REPLACE FUNCTION geocov._layers_read(layer_id integer) RETURNS integer[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    setting text := 'geocov.read_' || layer_id;
BEGIN
    IF coalesce(current_setting(setting, true), '') = '' THEN
        PERFORM set_config(setting, ARRAY(
            SELECT other.id FROM geocov.layer own, geocov.layer other
            WHERE own.id = layer_id AND CASE
                WHEN other.id = own.id THEN geocov._is_quick_to_search(own.id) AND geocov._had_rows(own)
                WHEN geocov._column_srid(own) = 0 OR geocov._column_srid(other) <> geocov._column_srid(own)
                    THEN geocov._was_read(other.layer) AND geocov._is_quick_to_search(other.id)
            END)::text, true);
    END IF;
    RETURN current_setting(setting);
END $$;
