-- Where snap on edit looks for joins.

-- The largest variance near each of some places, as a query on the array $1: that of the features
-- which meet its box, and of the 16 nearest beyond.
CREATE OR REPLACE FUNCTION geocov._vaguest_sql(layers regclass[]) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN format($sql$
        SELECT place, v.variance + CASE WHEN v.generalization > 0
            THEN (v.generalization * geocov._units_per_metre(place)) ^ 2 ELSE 0 END
        FROM unnest($1) place, LATERAL (
            SELECT max(c.xx + c.yy), max(s.generalization)
            FROM (%s) t LEFT JOIN geocov.source s ON s.name = t.cov_source, unnest(t.cov) c
        ) v (variance, generalization)
        $sql$, (
        SELECT string_agg(geocov._format($sql$
            SELECT t.cov, t.cov_source FROM {name} t WHERE t.{geom} && place UNION ALL (
            SELECT t.cov, t.cov_source FROM {name} t WHERE NOT t.{geom} && place ORDER BY t.{geom} <#> place LIMIT 16)
            $sql$, to_jsonb(geocov._layer_sql(l))), ' UNION ALL ')
        FROM unnest(layers) l));
END $$;

-- How far from each of some places, in its coordinates, something that joins it may lie. Without a
-- tolerance this is Rules.reach of engine/snap.
CREATE OR REPLACE FUNCTION geocov._snap_reaches(layer geocov.layer, places geometry[])
RETURNS TABLE (place geometry, reach float8) LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    geographic boolean := geocov._is_geographic(places[1]);
    factor float8 := geocov._ellipse_factor(0.9999);
    variance float8;
BEGIN
    FOR place, variance IN EXECUTE CASE WHEN layer.snap_tolerance IS NULL
        THEN geocov._vaguest_sql(layer.layer || layer.reference_layers) ELSE 'SELECT unnest($1), NULL' END
        USING places
    LOOP
        reach := coalesce(layer.snap_tolerance, factor * sqrt(2 * variance), 0);
        IF geographic THEN
            reach := reach / geocov._metres_per_degree_east(
                least(greatest(abs(ST_YMin(place)), abs(ST_YMax(place))), 89));
        END IF;
        reach := 2 * reach + geocov._overlay_tolerance(place);  -- doubled, for the other members of a group
        RETURN NEXT;
    END LOOP;
END $$;

-- The extent of the features that meet a box; NULL if they are more than `most`.
CREATE OR REPLACE FUNCTION geocov._extent_of_few(layers regclass[], box geometry, most integer)
RETURNS geometry LANGUAGE plpgsql STABLE STRICT SET search_path FROM CURRENT AS $$
DECLARE
    extent geometry;
BEGIN
    EXECUTE format($sql$
        SELECT ST_SetSRID(ST_Extent(geom), ST_SRID($1)) FROM (%s LIMIT $2 + 1) r (geom) HAVING count(*) <= $2
        $sql$, (
        SELECT string_agg(geocov._format('SELECT t.{geom} FROM {name} t WHERE t.{geom} && $1',
            to_jsonb(geocov._layer_sql(l))), ' UNION ALL ')
        FROM unnest(layers) l))
    INTO extent USING box, most;
    RETURN CASE WHEN geocov._is_plain(extent) THEN extent END;
END $$;

-- Few boxes that hold many new features. 128 neighbours in the order of space share one box, unless
-- it would hold over five times as many rows. If it can, it also takes in the rows that it meets,
-- whose edges may move with the new features: the run would else have to read again and start over.
CREATE OR REPLACE FUNCTION geocov._merged_boxes(layers regclass[], features geometry[])
RETURNS geometry[] LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    most constant integer := 5 * 128;
    boxes geometry[];
    chunk record;
    grown geometry;
BEGIN
    FOR chunk IN
        SELECT array_agg(box) AS boxes, ST_Envelope(ST_Collect(box)) AS extent
        FROM (SELECT box, row_number() OVER (ORDER BY box) / 128
            FROM (SELECT ST_Force2D(ST_Envelope((ST_Dump(unnest(features))).geom))) part (box)
            WHERE NOT ST_IsEmpty(box)) b (box, number)
        GROUP BY number
    LOOP
        grown := geocov._extent_of_few(layers, chunk.extent, most);
        boxes := boxes || CASE WHEN grown IS NULL THEN chunk.boxes
            WHEN geocov._extent_of_few(layers, grown, most) IS NULL THEN ARRAY[chunk.extent]
            ELSE ARRAY[ST_Envelope(ST_Collect(grown, chunk.extent))] END;  -- a new row may be gone again
    END LOOP;
    RETURN boxes;
END $$;

-- The ground within reach of what is placed; with `roughly`, some more. Buffering many outlines
-- would cost more than snapping them, so they count by their boxes.
CREATE OR REPLACE FUNCTION geocov._snap_area(layer geocov.layer, placed geometry[], roughly boolean)
RETURNS geometry LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    outline geometry := geocov._outline(placed[1]);
BEGIN
    IF cardinality(placed) = 1 THEN
        placed := outline || ARRAY(SELECT (ST_DumpPoints(outline)).geom WHERE layer.snap_tolerance IS NULL);
        RETURN ST_Buffer(outline, (SELECT max(reach) FROM geocov._snap_reaches(layer, placed)), 4);
    END IF;
    placed := CASE WHEN roughly THEN geocov._merged_boxes(layer.layer || layer.reference_layers, placed)
        ELSE ARRAY(SELECT (ST_Dump(unnest(placed))).geom) END;
    RETURN (SELECT ST_Union(ST_Envelope(ST_Expand(place, reach))) FROM geocov._snap_reaches(layer, placed));
END $$;
