-- The linear maps that take one list of vertices to another, fitted by least squares. A map is proof
-- only if it has fewer parameters than the vertices have coordinates, so that it could have failed.
-- See docs/methods/edits.md.

-- As closely as only arithmetic makes them.
CREATE OR REPLACE FUNCTION geocov._is_parallel(a point, b point) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN abs(a[0] * b[1] - a[1] * b[0]) < 1e-7 * abs(a[0] * b[0] + a[1] * b[1]);

-- Typed coordinates and drawing aids also keep an axis, a diagonal or a slope such as 3 in 4, so
-- those show nothing.
CREATE OR REPLACE FUNCTION geocov._keeps_odd_direction(before point, after point) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    sixtieths float8;
BEGIN
    IF NOT geocov._is_parallel(before, after) THEN
        RETURN false;
    END IF;
    sixtieths := 60 * least(abs(before[0]), abs(before[1])) / greatest(abs(before[0]), abs(before[1]));
    RETURN abs(sixtieths - round(sixtieths)) > 1e-6;
END $$;

-- A map of coordinates, for covariance: on longitude/latitude that is in metres.
CREATE OR REPLACE FUNCTION geocov._in_lengths(
    a float8, b float8, c float8, d float8, old_axes point, new_axes point
) RETURNS geocov._jacobian LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (a * new_axes[0] / old_axes[0], b * new_axes[0] / old_axes[1],
    c * new_axes[1] / old_axes[0], d * new_axes[1] / old_axes[1])::geocov._jacobian;

-- The maps that may have moved the vertices, simplest first: u = a x + b y + tx, v = c x + d y + ty.
-- is_proof says that they could have disproved it. Without that, a map is listed only if a redrawing
-- would hardly fit it to within `reach`, which is in coordinates.
CREATE OR REPLACE FUNCTION geocov._fitted_maps(
    before point[], after point[], old_axes point, new_axes point, reach float8
) RETURNS TABLE (
    a float8, b float8, c float8, d float8, tx float8, ty float8, is_shift boolean, is_proof boolean)
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    s record;  -- means and centred sums of products, over the distinct vertices
    lengths point[];
    k0 point;
    k1 point;
    mirror integer;
    spread float8;
    p float8;
    q float8;
    det float8;
    keeps_middle boolean;
    is_straight boolean;
    is_stretched boolean := false;
    is_extended boolean;
    -- In coordinates: what the arithmetic of an exact map may leave.
    exact float8 := 1e-8 * (1 + (after[1] <-> point(0, 0)));
BEGIN
    SELECT count(*) AS n, count(*) FILTER (WHERE (x, y) = (u, v)) AS unmoved,
        avg(x) AS x, avg(y) AS y, avg(u) AS u, avg(v) AS v,
        percentile_disc(0.5) WITHIN GROUP (ORDER BY u - x) AS dx,
        percentile_disc(0.5) WITHIN GROUP (ORDER BY v - y) AS dy,
        regr_sxx(x, x) AS xx, regr_sxx(y, y) AS yy, regr_sxy(x, y) AS xy,
        regr_sxy(x, u) AS xu, regr_sxy(y, u) AS yu, regr_sxy(x, v) AS xv, regr_sxy(y, v) AS yv
    INTO s
    FROM (SELECT DISTINCT old[0], old[1], new[0], new[1] FROM unnest(before, after) p (old, new))
        pairs (x, y, u, v);
    IF s.n < 2 OR s.unmoved > 2 OR s.xx + s.yy = 0 THEN
        RETURN;
    END IF;

    is_shift := true;
    is_proof := true;
    a := 1; b := 0; c := 0; d := 1; tx := s.dx; ty := s.dy;
    IF s.unmoved = 0 THEN
        RETURN NEXT;
    END IF;
    is_shift := false;
    keeps_middle := point(s.x, s.y) <-> point(s.u, s.v) <= reach;
    det := s.xx * s.yy - s.xy * s.xy;
    is_straight := s.n = 2 OR det <= 1e-9 * s.xx * s.yy;

    -- On a straight line, a scale for each axis looks like a similarity.
    IF is_straight AND least(s.xx, s.yy) > reach * reach THEN
        a := s.xu / s.xx; b := 0; c := 0; d := s.yv / s.yy;
        tx := s.u - a * s.x; ty := s.v - d * s.y;
        is_proof := false;
        is_stretched := abs(abs(a) - abs(d)) * sqrt(least(s.xx, s.yy)) > 2 * reach
            AND (keeps_middle OR s.unmoved = 0 AND abs(tx) + abs(ty) < exact);
        IF is_stretched THEN
            RETURN NEXT;
        END IF;
    END IF;

    -- A similarity, in lengths; on longitude/latitude also in degrees, as ST_Rotate turns those.
    FOREACH lengths SLICE 1 IN ARRAY ARRAY[[old_axes, new_axes], [point(1, 1), point(1, 1)]] LOOP
        k0 := lengths[1];
        k1 := lengths[2];
        spread := k0[0] ^ 2 * s.xx + k0[1] ^ 2 * s.yy;
        FOREACH mirror IN ARRAY '{1, -1}'::integer[] LOOP
            CONTINUE WHEN mirror = 1 AND s.unmoved = 2;
            p := (k0[0] * k1[0] * s.xu + mirror * k0[1] * k1[1] * s.yv) / spread;
            q := (k0[0] * k1[1] * s.xv - mirror * k0[1] * k1[0] * s.yu) / spread;
            a := p * k0[0] / k1[0]; b := -mirror * q * k0[1] / k1[0];
            c := q * k0[0] / k1[1]; d := mirror * p * k0[1] / k1[1];
            tx := s.u - a * s.x - b * s.y; ty := s.v - c * s.x - d * s.y;
            -- Two vertices prove it by keeping their distance, the origin, or their direction as they
            -- part. A line that is shorter may have been moved and trimmed.
            is_extended := s.n = 2 AND mirror = 1 AND p > 1 AND abs(q) < 1e-7 * p
                AND geocov._keeps_odd_direction(before[2] - before[1], after[2] - after[1]);
            is_proof := s.n >= 3 AND NOT is_stretched OR abs((point(p, q) <-> point(0, 0)) - 1) < 1e-7
                OR s.unmoved = 0 AND (abs(tx) + abs(ty) < exact OR is_extended);
            IF is_proof OR is_extended OR mirror = 1 AND s.unmoved = 0
                AND (keeps_middle OR abs(q) * sqrt((s.xx + s.yy) / 2) <= reach)
            THEN
                RETURN NEXT;
            END IF;
        END LOOP;
        EXIT WHEN k0 ~= point(1, 1);
    END LOOP;

    IF s.unmoved < 2 AND NOT is_straight THEN
        a := (s.xu * s.yy - s.yu * s.xy) / det; b := (s.yu * s.xx - s.xu * s.xy) / det;
        c := (s.xv * s.yy - s.yv * s.xy) / det; d := (s.yv * s.xx - s.xv * s.xy) / det;
        tx := s.u - a * s.x - b * s.y; ty := s.v - c * s.x - d * s.y;
        -- Any rectangle maps onto any other, so four vertices prove no more than three.
        is_proof := s.n >= 5 OR s.n - s.unmoved >= 3 AND abs(tx) + abs(ty) < exact;
        IF is_proof OR s.n = 4 OR keeps_middle OR abs(b) * sqrt(s.yy) + abs(c) * sqrt(s.xx) <= 2 * reach THEN
            RETURN NEXT;
        END IF;
    END IF;
END $$;

-- The most that a map which fits, proven or not, multiplies a variance by. NULL if none fits.
CREATE OR REPLACE FUNCTION geocov._possible_growth(geom geometry, old_geom geometry, fine float8)
RETURNS float8 LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path FROM CURRENT
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    before point[] := geocov._points_of(old_geom);
    after point[] := geocov._points_of(geom);
    k0 point := geocov._axis_lengths(old_geom);
    k1 point := geocov._axis_lengths(geom);
    reach float8 := 1.5 * fine / k1[1];
    growth float8;
BEGIN
    IF cardinality(before) > 1 THEN
        SELECT max(geocov._largest_variance(geocov._mapped((1, 0, 1), geocov._in_lengths(a, b, c, d, k0, k1))))
        INTO growth FROM geocov._fitted_maps(before, after, k0, k1, reach)
        WHERE NOT is_shift AND abs(a) + abs(b) + abs(c) + abs(d) < 1e7 AND NOT EXISTS (
            SELECT FROM unnest(before, after) p (old, new)
            WHERE point(a * old[0] + b * old[1] + tx, c * old[0] + d * old[1] + ty) <-> new > reach);
    ELSIF (before[1])[0] * (before[1])[1] <> 0 AND abs((before[1])[0]) <> abs((before[1])[1])
        AND geocov._is_parallel(before[1], after[1] - before[1])
    THEN
        growth := least((after[1])[0] / (before[1])[0], 1e7) ^ 2;
    END IF;
    RETURN growth;
END $$;

-- The same for a scale whose result was also renumbered, densified or coarsely rounded: the new
-- vertices lie on the old outline, once its box is stretched onto theirs. A sample of them tells.
CREATE OR REPLACE FUNCTION geocov._growth_of_box(geom geometry, old_geom geometry, fine float8)
RETURNS float8 LANGUAGE plpgsql IMMUTABLE STRICT SET search_path FROM CURRENT AS $$
DECLARE
    old box := old_geom::box;
    new box := geom::box;
    axes point := geocov._axis_lengths(geom);
    n integer := ST_NPoints(geom);
    points geometry := ST_Points(geom);
    a float8;
    d float8;
    stretched geometry;
    misfit float8;
BEGIN
    IF (least(n, ST_NPoints(old_geom)) > 2 AND least(width(old), height(old)) * axes[0] > 10 * fine
        AND greatest(width(new) - width(old), height(new) - height(old)) * axes[1] > 2 * fine
        AND geocov._is_plain(geom) AND geocov._is_plain(old_geom)) IS NOT TRUE
    THEN
        RETURN NULL;
    END IF;
    a := width(new) / width(old);
    d := height(new) / height(old);
    stretched := ST_Affine(
        geocov._outline(old_geom), a, 0, 0, d, (new[1])[0] - a * (old[1])[0], (new[1])[1] - d * (old[1])[1]);
    FOR i IN 1..n BY n / 20 + 1 LOOP
        misfit := greatest(misfit, ST_Distance(ST_GeometryN(points, i), stretched));
        -- Typed coordinates look rounded to the metre, at which any two small figures are alike.
        IF misfit > greatest(1.5 * fine / axes[1], 0.002 * (new[0] <-> new[1])) THEN
            RETURN NULL;
        END IF;
    END LOOP;
    IF misfit * axes[1] > 2 * geocov._rounding_tolerance(geom, fine, all_moved => true) THEN
        RETURN NULL;
    END IF;
    RETURN geocov._largest_variance(geocov._mapped(
        (1, 0, 1), geocov._in_lengths(a, 0, 0, d, geocov._axis_lengths(old_geom), axes)));
END $$;
