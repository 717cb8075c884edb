-- What a run did to the faults of its layers, measured afterwards from its history.

-- The features of a run's layers, in its area, as they stood on its old or its new side. The changes
-- of later runs are taken back; later edits are not known, and count on both sides.
CREATE OR REPLACE FUNCTION geocov._features_at(run geocov.run, side text)
RETURNS TABLE (geom geometry, cov geocov.cov[], held boolean, layer regclass, row_key text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET DateStyle = ISO AS $$
BEGIN
    FOR layer IN SELECT DISTINCT unnest(run.layers || run.hold) LOOP
        RETURN QUERY EXECUTE geocov._format($sql$
            SELECT f.geom, f.cov, $2 = ANY (($1).hold), $2, {row_key}
            FROM {name} t LEFT JOIN (
                SELECT DISTINCT ON (c.row_key) c.row_key,
                    CASE WHEN r.id = ($1).id THEN c.{side}_geom ELSE c.old_geom END AS geom,
                    CASE WHEN r.id = ($1).id THEN c.{side}_cov ELSE c.old_cov END AS cov
                FROM geocov.run r JOIN geocov.change c ON c.run_id = r.id AND c.layer = $2
                WHERE r.id = ($1).id OR r.id > ($1).id AND NOT r.dry_run AND r.undone_at IS NULL
                ORDER BY c.row_key, r.id
            ) c ON c.row_key = {row_key},
            LATERAL (SELECT coalesce(c.geom, t.{geom}::geometry), coalesce(c.cov, t.cov)) f (geom, cov)
            WHERE NOT ST_IsEmpty(f.geom) AND (($1).area IS NULL
                OR ST_Intersects(f.geom, ST_SetSRID(($1).area, ST_SRID(f.geom))))
            $sql$, to_jsonb(geocov._layer_sql(layer)) || jsonb_build_object('side', side))
        USING run, layer;
    END LOOP;
END $$;

-- The pairs i < j of some geometries whose boxes come within a margin. An array has no index, so
-- each geometry is entered in the cells of a grid, which is as coarse as a typical one is large.
CREATE OR REPLACE FUNCTION geocov._near_pairs(geoms geometry[], margin float8)
RETURNS TABLE (i bigint, j bigint) LANGUAGE sql IMMUTABLE PARALLEL SAFE SET jit = off
BEGIN ATOMIC
    WITH extent AS (
        SELECT n, ST_XMin(g) - margin AS x0, ST_YMin(g) - margin AS y0,
            ST_XMax(g) + margin AS x1, ST_YMax(g) + margin AS y1
        FROM unnest(geoms) WITH ORDINALITY AS u (g, n)),
    cell AS MATERIALIZED (
        SELECT e.*, x, y
        FROM extent e,
            (SELECT greatest(sqrt(avg(greatest(x1 - x0, y1 - y0) ^ 2)), max(abs(x0) + abs(y0)) / 1e12)
                FROM extent) grid (size),
            generate_series(floor(e.x0 / size)::bigint, floor(e.x1 / size)::bigint) x,
            generate_series(floor(e.y0 / size)::bigint, floor(e.y1 / size)::bigint) y)
    SELECT DISTINCT a.n, b.n FROM cell a JOIN cell b USING (x, y)
    WHERE a.n < b.n AND a.x0 <= b.x1 AND b.x0 <= a.x1 AND a.y0 <= b.y1 AND b.y0 <= a.y1;
END;

-- Enclosed ground that no polygon covers, other than a hole of one polygon's own: that has
-- the box and the area of its ring.
CREATE OR REPLACE FUNCTION geocov._gaps(polygons geometry[])
RETURNS SETOF geometry LANGUAGE sql IMMUTABLE PARALLEL SAFE SET jit = off
BEGIN ATOMIC
    WITH covered AS MATERIALIZED (SELECT ST_Union(polygons) AS geom)
    SELECT bare.geom
    FROM covered c, ST_Dump(ST_Difference(ST_Expand(c.geom, 1), c.geom)) bare
    WHERE ST_XMin(bare.geom) >= (SELECT ST_XMin(geom) FROM covered)
        AND (Box3D(bare.geom)::text, ST_Area(bare.geom)::float4) NOT IN (
            SELECT Box3D(ring.geom)::text, (ST_Area(ring.geom) * rounding)::float4
            FROM unnest(polygons) p, ST_Dump(p) part, ST_DumpRings(part.geom) ring,
                unnest('{0.99999999, 1.00000001}'::float8[]) rounding
            WHERE ring.path[1] > 0);
END;

-- What two polygons share, unless it is over half of one: those are stacked or nested.
CREATE OR REPLACE FUNCTION geocov._overlaps(polygons geometry[])
RETURNS SETOF geometry LANGUAGE sql IMMUTABLE PARALLEL SAFE SET jit = off
BEGIN ATOMIC
    SELECT s.shared FROM (
        SELECT ST_CollectionExtract(ST_Intersection(a.geom, b.geom), 3) AS shared,
            least(ST_Area(a.geom), ST_Area(b.geom)) AS smaller
        FROM geocov._near_pairs(polygons, 1e-12)
        JOIN unnest(polygons) WITH ORDINALITY AS a (geom, i) USING (i)
        JOIN unnest(polygons) WITH ORDINALITY AS b (geom, j) USING (j)
        OFFSET 0) s
    WHERE ST_Area(s.shared) <= s.smaller / 2;
END;

-- The ends of single lines that touch neither another of them nor a vertex of their own.
CREATE OR REPLACE FUNCTION geocov._loose_ends(lines geometry[], touching float8)
RETURNS SETOF geometry LANGUAGE sql IMMUTABLE PARALLEL SAFE SET jit = off
BEGIN ATOMIC
    WITH line AS MATERIALIZED (SELECT * FROM unnest(lines) WITH ORDINALITY AS u (geom, n)),
    tip AS MATERIALIZED (
        SELECT l.n, k, ST_PointN(l.geom, k + 1) AS geom
        FROM line l, unnest(ARRAY[0, ST_NPoints(l.geom) - 1]) k
        WHERE CASE WHEN ST_NPoints(l.geom) < 3 THEN true
            ELSE NOT ST_Intersects(ST_PointN(l.geom, k + 1), ST_Points(ST_RemovePoint(l.geom, k))) END),
    joined AS MATERIALIZED (
        SELECT t.n, t.k
        FROM geocov._near_pairs(lines, touching) p
        CROSS JOIN LATERAL (VALUES (p.i, p.j), (p.j, p.i)) pair (own, other)
        JOIN tip t ON t.n = pair.own JOIN line l ON l.n = pair.other
        WHERE ST_Distance(t.geom, l.geom) <= touching)
    SELECT t.geom FROM tip t WHERE NOT EXISTS (SELECT FROM joined j WHERE j.n = t.n AND j.k = t.k);
END;

-- In the order of run_summary's rows.
CREATE OR REPLACE FUNCTION geocov._measure_run(run geocov.run, side text, OUT measures float8[], OUT srid integer)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    polygons geometry[];
    lines geometry[];
    variance float8;
    geographic boolean;
    touching float8;  -- lengths and widths below this are rounding
BEGIN
    WITH feature AS MATERIALIZED (SELECT * FROM geocov._features_at(run, side))
    SELECT coalesce((SELECT ST_SRID(geom) FROM feature LIMIT 1), (geocov._features_sql(run.layers[1], NULL)).srid),
        ARRAY(SELECT p FROM feature,
                ST_CollectionExtract(ST_MakeValid(ST_Force2D(ST_CollectionExtract(geom, 3))), 3) p
            WHERE ST_Dimension(geom) = 2 AND NOT ST_IsEmpty(p)),
        ARRAY(SELECT ST_RemoveRepeatedPoints(part.geom)
            FROM feature f, ST_Dump(ST_CollectionExtract(f.geom, 2)) part
            WHERE ST_Dimension(f.geom) > 0 AND NOT ST_IsEmpty(part.geom)),
        (SELECT sum((c.xx + c.yy) / 2 * ST_NPoints(geom) / cardinality(cov))
                / sum(ST_NPoints(geom)::float8 / cardinality(cov))
            FROM feature, unnest(cov) c WHERE NOT held)
    INTO srid, polygons, lines, variance;
    geographic := coalesce(geocov._srid_is_geographic(srid), false);
    touching := CASE WHEN geographic THEN 1e-12 ELSE 1e-7 END;
    IF cardinality(lines) > 0 THEN  -- a line may end on a polygon's ring
        lines := lines || ARRAY(SELECT (ST_Dump(ST_Boundary(p))).geom FROM unnest(polygons) p);
    END IF;

    measures := (SELECT ARRAY[count(*), coalesce(sum(geocov._area(g, geographic)), 0)]
            FROM geocov._gaps(polygons) g WHERE ST_Area(g) > touching * ST_Perimeter(g))
        || (SELECT ARRAY[count(*), coalesce(sum(geocov._area(g, geographic)), 0)]
            FROM geocov._overlaps(polygons) g WHERE ST_Area(g) > touching * ST_Perimeter(g))
        || ARRAY[(SELECT count(*) FROM geocov._loose_ends(lines, touching) g
            WHERE run.area IS NULL OR ST_Intersects(g, ST_SetSRID(run.area, srid))), sqrt(variance)];
END $$;

CREATE OR REPLACE FUNCTION geocov.run_summary(run_id bigint)
RETURNS TABLE (measure text, before float8, after float8, unit text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    run geocov.run := (SELECT r FROM geocov.run r WHERE r.id = run_id);
    old record;
    length text;
BEGIN
    IF run.id IS NULL THEN
        PERFORM geocov._fail(format('there is no run %s for you to see', coalesce(run_id::text, 'NULL')),
            'Runs are listed in geocov.run.');
    END IF;
    old := geocov._measure_run(run, 'old');
    length := CASE round(coalesce(geocov._metres_per_unit(old.srid), 1)::numeric, 4)
        WHEN 1 THEN 'm' WHEN 0.3048 THEN 'ft' ELSE 'unit' END;
    RETURN QUERY SELECT * FROM unnest(
        ARRAY['gaps', 'gap area', 'overlaps', 'overlap area', 'loose ends', 'typical error'],
        old.measures, (geocov._measure_run(run, 'new')).measures,
        ARRAY['count', length || '2', 'count', length || '2', 'count', length]);
END $$;
COMMENT ON FUNCTION geocov.run_summary IS
'The gaps, overlaps, loose line ends and typical error (the RMS sd of the vertices) of a run''s layers, before and after it. It serves for dry runs and undone runs too.';
