-- Vertices that an edited geometry has from features merged into it. Where those cannot be looked up,
-- the worst that they may have had stands in for them.

-- A circle that holds every ellipse of the rows that a bulk DELETE let go near a geometry, or NULL.
CREATE OR REPLACE FUNCTION geocov._worst_let_go(layer_id integer, near geometry) RETURNS geocov.cov[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN (
        SELECT v.cov FROM geocov._old_versions(layer_id, geocov._rounding_box(near)) v
        WHERE v.stamp IS NULL ORDER BY v.cov DESC LIMIT 1);
END $$;

-- The same for all present rows. geocov.worst_<layer> holds its variance until the statement ends.
CREATE OR REPLACE FUNCTION geocov._worst_present(layer_id integer) RETURNS geocov.cov[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    layer geocov.layer := (SELECT l FROM geocov.layer l WHERE l.id = layer_id);
    variance float8 := nullif(current_setting('geocov.worst_' || layer_id, true), '');
BEGIN
    IF variance IS NULL AND geocov._may_read(layer) THEN
        EXECUTE format('SELECT max(geocov._largest_variance(c)) FROM (SELECT unnest(cov) FROM %s) e (c)', layer.layer)
        INTO variance;
        PERFORM set_config('geocov.worst_' || layer_id, variance::text, true);
    END IF;
    RETURN CASE WHEN variance IS NOT NULL THEN ARRAY[(variance, 0, variance)::geocov.cov] END;
END $$;

-- Fills gaps in `known` from features that geom has swallowed since it was `before`. The gaps that are
-- left must be no better than the entries of `unseen`.
CREATE OR REPLACE FUNCTION geocov._match_merged(
    layer_id integer, geom geometry, INOUT known geocov.cov[], before geometry, reach float8,
    OUT unseen geocov.cov[]
) LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
#variable_conflict use_variable
DECLARE
    gained geometry;
    with_present boolean;
    merged record;
BEGIN
    IF NOT (geocov._rounding_box(geom) ~ before
        AND (ST_Dimension(geom) = 0 AND cardinality(known) > 1 OR geocov._is_larger(geom, before)))
    THEN
        RETURN;
    END IF;
    with_present := geocov._may_search(layer_id, counter => 'merges') OR geocov._is_quick_to_search(layer_id);
    unseen := CASE WHEN NOT with_present THEN geocov._worst_present(layer_id) END;
    gained := geocov._unknown_vertices(geom, known);
    FOR merged IN
        SELECT v.geom, v.cov, v.deleted AND v.stamp IS NULL AS is_let_go
        FROM geocov._versions_near(layer_id, geocov._rounding_box(gained), with_present) v
        WHERE CASE WHEN v.deleted AND v.stamp IS NULL THEN true
            WHEN v.deleted IS NOT FALSE AND NOT v.geom = before
                AND geocov._touches(gained, ST_Points(v.geom), reach / (geocov._axis_lengths(geom))[0])
            THEN CASE WHEN geocov._is_curved(v.geom) OR geocov._is_curved(geom)
                THEN geocov._rounding_box(geom) ~ v.geom
                ELSE geocov._is_part(v.geom, geom) AND NOT geocov._is_part(v.geom, before) END
        END
        ORDER BY v.replaced_at DESC NULLS FIRST, v.cov
    LOOP
        IF merged.is_let_go THEN
            unseen := unseen || merged.cov;
        ELSE
            known := geocov._match_rounded(geom, known, (merged.geom, merged.cov)::geocov.feature, reach);
            unseen := unseen || CASE WHEN ST_HasArc(merged.geom) THEN merged.cov END;  -- it may be in segments now
            PERFORM geocov._may_search(layer_id, hit => true, counter => 'merges');
        END IF;
    END LOOP;
END $$;
