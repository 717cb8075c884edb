-- The option inherit. Its searches are VOLATILE, so as to see the rows that the statement has already
-- written.

-- Fills gaps in `known` whose vertices lie on a vertex or an edge of other features. Of several that
-- hold a vertex, that with the least array counts. With `fresh`, the gaps that are left take its entries.
CREATE OR REPLACE FUNCTION geocov._match_neighbours(
    geom geometry, known geocov.cov[], others geocov.feature[], fresh geocov.cov[]
) RETURNS geocov.cov[] LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    ours bytea := geocov._vertex_bytes(geom);
    reach float8 := least(geocov._overlay_tolerance(geom), 1);
    other geocov.feature;
    outlines geometry[];
    entries geocov.cov[];
    linework geometry;
    theirs bytea;
    place integer;
    found_at integer;
    open bytea := '';
BEGIN
    known := coalesce(known, array_fill(NULL::geocov.cov, ARRAY[length(ours) / 21]));
    IF cardinality(others) > 1 THEN
        others := ARRAY(SELECT o FROM unnest(others) o ORDER BY o.cov);
    END IF;
    FOREACH other IN ARRAY others LOOP
        outlines := array_append(outlines, ST_Force2D(geocov._outline(other.geom)));
        entries := entries || geocov._per_vertex(other.cov, other.geom);
    END LOOP;
    linework := ST_Collect(outlines);

    -- Small neighbours are searched as one, which costs a call less for each.
    IF cardinality(known)::bigint * cardinality(entries) <= 40000 THEN
        theirs := geocov._vertex_bytes(linework);
        FOREACH place IN ARRAY array_positions(known, NULL) LOOP
            found_at := position(substr(ours, place * 21 - 20, 21) IN theirs);
            IF found_at > 0 THEN
                known[place] := entries[(found_at + 20) / 21];
            ELSE
                open := open || substr(ours, place * 21 - 20, 21);
            END IF;
        END LOOP;
        IF NOT ST_DWithin(linework, geocov._multipoint(open, ST_SRID(geom)), reach) THEN
            others := '{}';
        END IF;
    ELSE
        FOREACH other IN ARRAY others LOOP
            known := geocov._match_vertices(geom, known, other.geom, other.cov);
        END LOOP;
    END IF;
    IF cardinality(others) > 0 THEN
        known := geocov._match_edges(geom, known, others, reach * (geocov._axis_lengths(geom))[1]);
    END IF;
    IF fresh IS NOT NULL THEN
        FOREACH place IN ARRAY array_positions(known, NULL) LOOP
            known[place] := fresh[place];
        END LOOP;
    END IF;
    RETURN known;
END $$;

CREATE OR REPLACE FUNCTION geocov._inherit(layer_id integer, geom geometry, known geocov.cov[])
RETURNS geocov.cov[]
LANGUAGE plpgsql SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan AS $$
#variable_conflict use_variable
DECLARE
    placed geometry := geocov._unknown_vertices(geom, known);
    reach float8 := least(geocov._overlay_tolerance(geom), 1);
BEGIN
    RETURN geocov._match_neighbours(geom, known, ARRAY(
        SELECT (r.geom, r.cov)::geocov.feature
        FROM geocov.layer own
        JOIN geocov.layer l ON l.id = own.id OR l.layer = ANY (own.reference_layers),
        geocov._rows_near(l, placed) r
        WHERE own.id = layer_id AND geocov._touches(placed, r.geom, reach)), fresh => NULL);
END $$;


-- A fast path for a coverage from one source: whether the neighbours have nothing but the entry that
-- all of `fresh` has, and meet geom's vertices only with their own. Pinning its search_path would cost
-- as much as two plain inserts, so its steps are functions that bind their names.
CREATE OR REPLACE FUNCTION geocov._is_alike(other geocov.feature, fresh geocov.cov[]) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN cardinality((other).cov) <= 200 AND geocov._is_uniform((other).cov) AND (other).cov[1] = fresh[1];

CREATE OR REPLACE FUNCTION geocov._with_vertex_if_open(open bytea, ours bytea, start integer, theirs bytea)
RETURNS bytea LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE position(substr(ours, start, 21) IN theirs) WHEN 0 THEN open || substr(ours, start, 21) ELSE open END;

CREATE OR REPLACE FUNCTION geocov._is_clear_of(open bytea, geom geometry, others geometry) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN NOT ST_DWithin(others, geocov._multipoint(open, ST_SRID(geom)), geocov._overlay_tolerance(geom));

CREATE OR REPLACE FUNCTION geocov._collected(geoms geometry, geom geometry) RETURNS geometry
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ST_Collect(geoms, ST_Force2D(geom));

CREATE OR REPLACE FUNCTION geocov._inherits_nothing(geom geometry, others geocov.feature[], fresh geocov.cov[])
RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    ours pg_catalog.bytea;
    theirs pg_catalog.bytea;
    open pg_catalog.bytea := '';
    other geocov.feature;
    together geom%TYPE;
BEGIN
    IF pg_catalog.int4gt(pg_catalog.cardinality(others), 30) THEN
        RETURN false;
    END IF;
    FOREACH other IN ARRAY others LOOP
        IF geocov._is_alike(other, fresh) IS NOT TRUE THEN
            RETURN false;
        END IF;
        together := geocov._collected(together, other.geom);
    END LOOP;
    IF together IS NULL THEN
        RETURN true;
    END IF;
    ours := geocov._vertex_bytes(geom);
    theirs := geocov._vertex_bytes(together);
    FOR start IN 1..pg_catalog.length(ours) BY 21 LOOP
        open := geocov._with_vertex_if_open(open, ours, start, theirs);
    END LOOP;
    RETURN geocov._is_clear_of(open, geom, together);
END $$;

-- The fast path. Planning the search costs more than the rest of an insert, so a layer with inherit
-- has a function that names its table. It gives the rows near a small geometry; or NULL, which
-- leaves the edit to _inherit. Its one plan may date from an empty table.
CREATE OR REPLACE FUNCTION geocov._write_neighbours_function(layer geocov.layer) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    names jsonb := to_jsonb(layer) || jsonb_build_object('postgis', geocov._postgis_schema());
BEGIN
    EXECUTE geocov._format($sql$
        CREATE OR REPLACE FUNCTION geocov._neighbours_{id}({postgis}.geometry) RETURNS geocov.feature[]
        LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off
        SET enable_bitmapscan = off SET jit = off AS {body:L};
        GRANT EXECUTE ON FUNCTION geocov._neighbours_{id} TO PUBLIC
        $sql$, names || jsonb_build_object('body', geocov._format($body$
#variable_conflict use_variable
DECLARE
    near {postgis}.geometry := geocov._search_box($1);
    other record;
    others geocov.feature[] := '{}';
BEGIN
    IF pg_catalog.int4gt({postgis}.ST_NPoints($1), 200)
        OR pg_catalog.oideq(pg_catalog.to_regclass({layer:L}), (geocov._layer_tables({id}))[1]) IS NOT TRUE
    THEN
        RETURN NULL;
    END IF;
    FOR other IN
        SELECT t.{geom_column:I}::{postgis}.geometry AS geom, t.cov, t.cov_stamp FROM {layer} t
        WHERE t.{geom_column:I}::{postgis}.geometry OPERATOR({postgis}.&&) near
        {references}
    LOOP
        IF geocov._fits(other.cov, other.geom) AND geocov._stamp_fits(other.cov_stamp, other.geom) IS NOT FALSE
            AND pg_catalog.int4eq({postgis}.ST_SRID(other.geom), {postgis}.ST_SRID($1))
        THEN
            others := pg_catalog.array_append(others, (other.geom, other.cov)::geocov.feature);
        END IF;
    END LOOP;
    RETURN others;
EXCEPTION WHEN insufficient_privilege THEN
    RETURN NULL;
END
$body$, names || jsonb_build_object('references', CASE WHEN layer.reference_layers <> '{}'
            THEN format('UNION ALL SELECT *, NULL FROM geocov._reference_rows(%s, $1)', layer.id) END))));
    IF EXISTS (SELECT FROM pg_extension WHERE extname = 'geocov') THEN
        EXECUTE format('ALTER FUNCTION geocov._neighbours_%s DEPENDS ON EXTENSION geocov', layer.id);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION geocov._reference_rows(layer_id integer, near geometry)
RETURNS SETOF geocov.feature LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT r.geom, r.cov
    FROM geocov.layer own JOIN geocov.layer l ON l.layer = ANY (own.reference_layers), geocov._rows_near(l, near) r
    WHERE own.id = layer_id;
END;
