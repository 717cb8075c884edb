-- snap_generalized: one given group of points. See docs/methods/snapping.md.

COMMENT ON TYPE geocov.snap_result IS
'A fused point. A small p_value says that the points are too far apart to be one node.';

-- Z, M and the other two methods, on top of the weighted result in the plane, which has the test.
-- NULL for what is left to the engine: exact points, mixed dimensions, a wide group, bad input.
CREATE OR REPLACE FUNCTION geocov._snap_from_plane(geom geometry[], cov geocov.cov[], method text)
RETURNS geocov.snap_result LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    n integer := cardinality(geom);
    dimensions smallint := ST_Zmflag(geom[1]);
    geographic boolean;
    flat geometry[];
    p geometry; best geometry;
    c geocov.cov; best_cov geocov.cov;
    total geocov.cov := (0, 0, 0);
    node geocov.snap_result;
    weight float8; weights float8 := 0;
    x float8 := 0; y float8 := 0; z float8 := 0; m float8 := 0; middle float8;
BEGIN
    FOR i IN 1..n LOOP
        p := geom[i];
        c := cov[least(i, cardinality(cov))];
        IF (GeometryType(p) IN ('POINT', 'POINTM') AND ST_Zmflag(p) = dimensions
            AND c.xx BETWEEN 1e-30 AND 1e30 AND c.yy BETWEEN 1e-30 AND 1e30 AND abs(c.xy) < 1e30) IS NOT TRUE THEN
            RETURN NULL;
        ELSIF (abs(ST_X(p)) < 1e12 AND abs(coalesce(ST_Z(p), 0)) < 1e12 AND abs(coalesce(ST_M(p), 0)) < 1e30) IS NOT TRUE THEN
            RETURN NULL;
        ELSIF i = 1 OR (c.xx + c.yy, ST_X(p), ST_Y(p), c.xx, c.xy)
            < (best_cov.xx + best_cov.yy, ST_X(best), ST_Y(best), best_cov.xx, best_cov.xy) THEN
            best := p;
            best_cov := c;
        END IF;
        flat[i] := ST_Force2D(p);
        total := (total.xx + c.xx, total.xy + c.xy, total.yy + c.yy);
        weight := CASE method WHEN 'mean' THEN 1 ELSE 1 / (c.xx + c.yy) END;
        weights := weights + weight;
        z := z + weight * ST_Z(p);
        m := m + weight * ST_M(p);
    END LOOP;
    node := geocov.snap_generalized(flat, cov);
    IF method = 'move' THEN
        RETURN (best, best_cov, node.chi2, node.dof, node.p_value)::geocov.snap_result;
    ELSIF method = 'mean' THEN
        geographic := geocov._is_geographic(best);
        FOREACH p IN ARRAY flat LOOP
            IF geographic AND (abs(ST_X(p)) > 179 OR abs(ST_Y(p)) > 89 OR ST_Distance(p, best) > 0.01) THEN
                RETURN NULL;
            END IF;
            middle := (ST_Y(p) + ST_Y(best)) / 2;
            x := x + (ST_X(p) - ST_X(best)) / n * CASE WHEN geographic THEN geocov._metres_per_degree_east(middle) ELSE 1 END;
            y := y + (ST_Y(p) - ST_Y(best)) / n * CASE WHEN geographic THEN geocov._metres_per_degree_north(middle) ELSE 1 END;
        END LOOP;
        IF geographic THEN
            middle := ST_Y(best) + y / geocov._metres_per_degree_north(ST_Y(best)) / 2;
            x := x / geocov._metres_per_degree_east(middle);
            y := y / geocov._metres_per_degree_north(middle);
        END IF;
        node.geom := ST_Point(ST_X(best) + x, ST_Y(best) + y, ST_SRID(best));
        node.cov := (total.xx / n ^ 2, total.xy / n ^ 2, total.yy / n ^ 2);
    END IF;
    node.geom := CASE dimensions WHEN 0 THEN node.geom WHEN 1 THEN ST_Force3DM(node.geom, m / weights)
        WHEN 2 THEN ST_Force3DZ(node.geom, z / weights) ELSE ST_Force4D(node.geom, z / weights, m / weights) END;
    RETURN node;
END $$;

-- Most groups are a few points with ordinary ellipses, and for those a call into Python costs more
-- than the whole sum of weights. Anything else, bad input too, goes to the engine.
CREATE OR REPLACE FUNCTION geocov.snap_generalized(
    geom geometry[], cov geocov.cov[], method text DEFAULT 'weighted')
RETURNS geocov.snap_result LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
DECLARE
    n integer := cardinality(geom);
    srid integer;
    geographic boolean;
    best geocov.cov; other geocov.cov;
    p geometry := geom[1];
    c geocov.cov;
    x0 float8; y0 float8; x float8; y float8; det float8; middle float8;
    wxx float8 := 0; wxy float8 := 0; wyy float8 := 0;  -- the sum of the weights W
    u float8 := 0; v float8 := 0; chi2 float8 := 0;  -- the sums of W z and of z' W z
    tail float8 := 1;
    node geocov.snap_result;
BEGIN
    <<fast_path>>
    BEGIN
        EXIT fast_path WHEN (n BETWEEN 2 AND 50 AND cardinality(cov) IN (1, n) AND method = 'weighted') IS NOT TRUE;
        FOR i IN 1..n LOOP
            p := geom[i];
            c := cov[least(i, cardinality(cov))];
            -- Of all geometry, only a 2D point takes 32 bytes.
            EXIT fast_path WHEN (ST_MemSize(p) = 32 AND c.xx BETWEEN 1e-30 AND 1e30
                AND c.yy BETWEEN 1e-30 AND 1e30 AND abs(c.xy) < 0.9999 * sqrt(c.xx * c.yy)) IS NOT TRUE;
            det := c.xx * c.yy - c.xy * c.xy;
            wxx := wxx + c.yy / det;
            wxy := wxy - c.xy / det;
            wyy := wyy + c.xx / det;
            IF i = 1 THEN
                EXIT fast_path WHEN GeometryType(p) <> 'POINT';
                geographic := geocov._is_geographic(p);
                srid := ST_SRID(p);
                x0 := ST_X(p);
                y0 := ST_Y(p);
                CONTINUE WHEN NOT geographic;
                -- Metres count from the best point, as in the engine, so that order cannot matter.
                best := c;
                FOR k IN 2..n LOOP
                    other := cov[least(k, cardinality(cov))];
                    EXIT fast_path WHEN (GeometryType(geom[k]) = 'POINT'
                        AND abs(other.xx) < 1e30 AND abs(other.yy) < 1e30) IS NOT TRUE;
                    IF (other.xx + other.yy, ST_X(geom[k]), ST_Y(geom[k])) < (best.xx + best.yy, x0, y0) THEN
                        best := other;
                        x0 := ST_X(geom[k]);
                        y0 := ST_Y(geom[k]);
                    END IF;
                END LOOP;
                EXIT fast_path WHEN (abs(x0) < 179 AND abs(y0) < 89) IS NOT TRUE;
            END IF;
            EXIT fast_path WHEN GeometryType(p) <> 'POINT' OR ST_SRID(p) <> srid;
            x := ST_X(p) - x0;
            y := ST_Y(p) - y0;
            EXIT fast_path WHEN (abs(x) + abs(y) < 1e9) IS NOT TRUE;
            IF geographic THEN
                EXIT fast_path WHEN abs(x) + abs(y) > 0.1;
                x := x * geocov._metres_per_degree_east(y0 + y / 2);
                y := y * geocov._metres_per_degree_north(y0 + y / 2);
            END IF;
            u := u + (c.yy * x - c.xy * y) / det;
            v := v + (c.xx * y - c.xy * x) / det;
            chi2 := chi2 + (c.yy * x * x - 2 * c.xy * x * y + c.xx * y * y) / det;
        END LOOP;
        det := wxx * wyy - wxy * wxy;
        x := (wyy * u - wxy * v) / det;
        y := (wxx * v - wxy * u) / det;
        EXIT fast_path WHEN chi2 > 1e7;  -- the subtraction below would lose its digits
        chi2 := greatest(chi2 - x * u - y * v, 0);
        -- With even degrees of freedom, the tail of chi-squared is a finite series.
        FOR k IN REVERSE n - 2..1 LOOP
            tail := 1 + tail * chi2 / (2 * k);
        END LOOP;
        IF geographic THEN
            EXIT fast_path WHEN abs(x) + abs(y) > 1000;  -- clear of the poles and the antimeridian
            middle := y0 + y / geocov._metres_per_degree_north(y0) / 2;
            x := x / geocov._metres_per_degree_east(middle);
            y := y / geocov._metres_per_degree_north(middle);
        END IF;
        RETURN (ST_Point(x0 + x, y0 + y, srid), (wyy / det, 0 - wxy / det, wxx / det)::geocov.cov, chi2,
            2 * n - 2, CASE WHEN chi2 < 1400 THEN least(exp(-chi2 / 2) * tail, 1) ELSE 0 END)::geocov.snap_result;
    END;
    IF coalesce(n, 0) = 0 THEN
        RETURN NULL;
    ELSIF n BETWEEN 2 AND 50 AND cardinality(cov) IN (1, n)
        AND (method IN ('mean', 'move') OR method = 'weighted' AND ST_Zmflag(geom[1]) > 0)
    THEN
        node := geocov._snap_from_plane(geom, cov, method);
    END IF;
    RETURN CASE WHEN node.dof IS NOT NULL THEN node
        ELSE (geocov._snap_independent(geom, cov, method, geocov._is_geographic(geom[array_lower(geom, 1)]))).value END;
END $$;
COMMENT ON FUNCTION geocov.snap_generalized(geometry[], geocov.cov[], text) IS
'Fuses independent points that observe one node. method is weighted (least squares), mean (the plain average) or move (the most accurate point). An exact point never moves.';

CREATE OR REPLACE FUNCTION geocov.snap_generalized(
    geom geometry[], joint_cov float8[], method text DEFAULT 'weighted')
RETURNS geocov.snap_result LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN cardinality(geom) > 0 THEN (geocov._snap_correlated(
    geom, joint_cov, method, geocov._is_geographic(geom[array_lower(geom, 1)]))).value END;
COMMENT ON FUNCTION geocov.snap_generalized(geometry[], float8[], text) IS
'Fuses n correlated points, given their 2n x 2n covariance, ordered x1, y1, x2, y2 and so on.';
