-- Covariance between the ground (metres, true north) and a grid, and from one grid to another.
-- With J the projection's Jacobian at a vertex, a covariance C on the ground is J C J' on the grid.
-- This is transform_feature's formula without Python; see docs/methods/edits.md.

CREATE OR REPLACE FUNCTION geocov._mapped(cov geocov.cov, j geocov._jacobian) RETURNS geocov.cov
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    xx float8 := greatest(j.a * j.a * cov.xx + 2 * j.a * j.b * cov.xy + j.b * j.b * cov.yy, 0);
    yy float8 := greatest(j.c * j.c * cov.xx + 2 * j.c * j.d * cov.xy + j.d * j.d * cov.yy, 0);
    xy float8 := j.a * j.c * cov.xx + (j.a * j.d + j.b * j.c) * cov.xy + j.b * j.d * cov.yy;
    mapped geocov.cov;
BEGIN
    -- Rounding must not leave an ellipse without width indefinite.
    mapped := (xx, sign(xy) * least(abs(xy), sqrt(xx) * sqrt(yy)) + 0, yy);
    RETURN geocov._noted_like(mapped, cov);
END $$;

CREATE OR REPLACE FUNCTION geocov._inverse(j geocov._jacobian) RETURNS geocov._jacobian
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    det float8 := j.a * j.d - j.b * j.c;
BEGIN
    RETURN (j.d / det, -j.b / det, -j.c / det, j.a / det)::geocov._jacobian;
END $$;

CREATE OR REPLACE FUNCTION geocov._scaled(cov geocov.cov, scale float8) RETURNS geocov.cov
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ((cov).xx * (scale * scale), (cov).xy * (scale * scale), (cov).yy * (scale * scale))::geocov.cov;

CREATE OR REPLACE FUNCTION geocov._is_circle(cov geocov.cov) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (cov).xx = (cov).yy AND (cov).xy = 0;

-- The variance along the major axis.
CREATE OR REPLACE FUNCTION geocov._largest_variance(cov geocov.cov) RETURNS float8
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ((cov).xx + (cov).yy) / 2 + (point(((cov).xx - (cov).yy) / 2, (cov).xy) <-> point(0, 0));

CREATE OR REPLACE FUNCTION geocov._are_close(a geocov.cov, b geocov.cov, share float8) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN abs((a).xx - (b).xx) + 2 * abs((a).xy - (b).xy) + abs((a).yy - (b).yy) <= share * ((b).xx + (b).yy);


-- Whether coordinates are on a grid, with a unit and a north of its own. SRID 0 counts as the ground.
CREATE OR REPLACE FUNCTION geocov._is_projected(geom geometry) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ST_SRID(geom) NOT IN (0, 4326)
    AND (abs(ST_YMax(geom)) >= 1000 OR NOT geocov._srid_is_geographic(ST_SRID(geom)));

CREATE OR REPLACE FUNCTION geocov._degree_lengths(latitude float8) RETURNS point
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    off_pole float8 := geocov._bounded(greatest(least(latitude, 89.9999), -89.9999));
BEGIN
    RETURN point(geocov._metres_per_degree_east(off_pole), geocov._metres_per_degree_north(off_pole));
END $$;

-- The length of a step of 1 in x and in y, in the unit of the covariance.
CREATE OR REPLACE FUNCTION geocov._axis_lengths(geom geometry) RETURNS point
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN ST_SRID(geom) = 0 OR geocov._is_projected(geom) THEN point(1, 1)
    ELSE geocov._degree_lengths(ST_YMin(geom) / 2 + ST_YMax(geom) / 2) END;

-- NULL if PROJ cannot do it.
CREATE OR REPLACE FUNCTION geocov._transformed(geom geometry, srid integer) RETURNS geometry
LANGUAGE plpgsql IMMUTABLE STRICT SET search_path FROM CURRENT AS $$
BEGIN
    RETURN ST_Transform(geom, srid);
EXCEPTION WHEN internal_error OR data_exception THEN
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION geocov._lonlat(x float8, y float8, srid integer) RETURNS point
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ST_Transform(ST_Point(x, y, srid), 4326)::point;

-- J at a place of a grid. Beyond the projection's range, and at a pole, only the unit is known.
CREATE OR REPLACE FUNCTION geocov._distortion(x float8, y float8, srid integer)
RETURNS geocov._jacobian
LANGUAGE plpgsql IMMUTABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    here point;
    dx point;  -- degrees for a step of 1 in x,
    dy point;  -- and in y
    degree point;
    back geocov._jacobian;  -- from the grid to the ground
    scale float8;
BEGIN
    BEGIN
        here := geocov._lonlat(x, y, srid);
        dx := geocov._lonlat(x + 1, y, srid) - here;
        dy := geocov._lonlat(x, y + 1, srid) - here;
        degree := geocov._degree_lengths(here[1]);
        back := ((dx[0] - 360 * round(dx[0] / 360)) * degree[0],
            (dy[0] - 360 * round(dy[0] / 360)) * degree[0], dx[1] * degree[1], dy[1] * degree[1]);
        IF abs(here[1]) < 89.9999 AND abs(back.a * back.d - back.b * back.c) BETWEEN 1e-8 AND 1e8 THEN
            RETURN geocov._inverse(back);
        END IF;
    EXCEPTION WHEN internal_error OR data_exception THEN
        NULL;
    END;
    scale := 1 / geocov._metres_per_unit(srid);
    RETURN (scale, 0, 0, scale)::geocov._jacobian;
END $$;

-- On a conformal grid a circle stays one. Where the scale is also within 0.5 % of the nominal one,
-- which no accuracy is known to, a stated circle changes by the unit alone.
CREATE OR REPLACE FUNCTION geocov._as_stated(mapped geocov.cov, stated geocov.cov, scale float8)
RETURNS geocov.cov LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    mean float8 := (mapped.xx + mapped.yy) / 2;
BEGIN
    RETURN CASE
        WHEN NOT (geocov._is_circle(stated) AND geocov._are_close(mapped, (mean, 0, mean), 1e-4))
            THEN mapped
        WHEN abs(mean - stated.xx * scale * scale) <= 0.01 * mean THEN geocov._scaled(stated, scale)
        ELSE (mean, 0, mean)::geocov.cov
    END;
END $$;

CREATE OR REPLACE FUNCTION geocov._keeps_scale(j geocov._jacobian, scale float8) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN geocov._as_stated(geocov._mapped((1, 0, 1), j), (1, 0, 1), scale) = geocov._scaled((1, 0, 1), scale);

-- A box around the false origin in which a circle changes by the unit alone, or NULL. The trigger of
-- a layer holds it, and so asks nothing of PROJ on a grid made for surveying.
CREATE OR REPLACE FUNCTION geocov._true_scale_box(srid integer) RETURNS box
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    scale float8 := 1 / geocov._metres_per_unit(srid);
    proj text := (SELECT s.proj4text FROM geocov._spatial_ref(srid) s);
    origin point := CASE WHEN proj ~ '\+proj=utm' THEN point(5e5, (proj ~ '\+south')::integer * 1e7)
        ELSE point(coalesce(substring(proj FROM '\+x_0=(-?\d+)')::float8, 0),
            coalesce(substring(proj FROM '\+y_0=(-?\d+)')::float8, 0)) END;
    half point;
BEGIN
    FOR half IN
        SELECT point(width, height) * point(1000, 0)
        FROM unnest('{600, 300}'::float8[]) width, unnest('{9000, 1500, 600, 300}'::float8[]) height
        ORDER BY width * height DESC, width
    LOOP
        IF NOT EXISTS (
            SELECT FROM generate_series(-1, 1) i, generate_series(-1, 1) j
            WHERE NOT geocov._keeps_scale(geocov._distortion(
                (origin[0] + i * half[0]) * scale, (origin[1] + j * half[1]) * scale, srid), scale)
        ) THEN
            RETURN box(origin - half, origin + half) * point(scale, 0);
        END IF;
    END LOOP;
    RETURN NULL;
END $$;

-- Over a kilometre the distortion changes by a part in ten thousand, so one Jacobian serves.
CREATE OR REPLACE FUNCTION geocov._is_small(geom geometry) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ST_IsEmpty(geom) OR width(geom::box) + height(geom::box) < 1000;

-- A source's covariance at each vertex of a geometry.
CREATE OR REPLACE FUNCTION geocov._source_at_vertices(source geocov.cov, geom geometry)
RETURNS geocov.cov[] LANGUAGE plpgsql IMMUTABLE STRICT SET search_path FROM CURRENT AS $$
DECLARE
    extent box := geom::box;
    mapped geocov.cov;
BEGIN
    IF extent IS NULL OR NOT geocov._is_projected(geom) THEN
        RETURN array_fill(source, ARRAY[ST_NPoints(geom)]);
    ELSIF NOT geocov._is_small(geom) THEN
        RETURN geocov._converted(ARRAY[source], ST_SetSRID(geom, 0), geom, relabelled => true);
    END IF;
    mapped := geocov._mapped(source, geocov._distortion((@@ extent)[0], (@@ extent)[1], ST_SRID(geom)));
    RETURN array_fill(
        geocov._as_stated(mapped, source, CASE WHEN geocov._are_close(mapped, source, 0.5) THEN 1
            ELSE 1 / geocov._metres_per_unit(ST_SRID(geom)) END),
        ARRAY[ST_NPoints(geom)]);
END $$;

-- The same. `scale` is the layer's units in a metre if the geometry lies in the true-scale box.
CREATE OR REPLACE FUNCTION geocov._from_source(source geocov.cov, geom geometry, scale float8)
RETURNS geocov.cov[] LANGUAGE sql IMMUTABLE
RETURN CASE WHEN scale IS NOT NULL AND geocov._is_circle(source)
    THEN array_fill(geocov._scaled(source, scale), ARRAY[ST_NPoints(geom)])
    ELSE geocov._source_at_vertices(source, geom) END;

-- An SRID is NULL for the ground. With `scale`, the ratio of the two units, entries count as stated.
CREATE OR REPLACE FUNCTION geocov._convert_vertices(
    cov geocov.cov[], from_geom geometry, from_srid integer, to_geom geometry, to_srid integer, scale float8
) RETURNS geocov.cov[] LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    vertex record;
    entry geocov.cov;
    result geocov.cov[] := '{}';
BEGIN
    FOR vertex IN
        SELECT a.entry, a.x, a.y, b.x AS u, b.y AS v
        FROM geocov._numbered_vertices(from_geom, cov) a
        JOIN geocov._numbered_vertices(to_geom, NULL) b USING (i) ORDER BY i
    LOOP
        entry := vertex.entry;
        IF from_srid IS NOT NULL THEN
            entry := geocov._mapped(entry, geocov._inverse(geocov._distortion(vertex.x, vertex.y, from_srid)));
        END IF;
        IF to_srid IS NOT NULL THEN
            entry := geocov._mapped(entry, geocov._distortion(vertex.u, vertex.v, to_srid));
        END IF;
        IF scale IS NOT NULL THEN
            entry := geocov._as_stated(entry, vertex.entry, scale);
        END IF;
        result := array_append(result, entry);
    END LOOP;
    RETURN result;
END $$;

-- The covariance of from_geom's vertices, for the same vertices as to_geom has them in another SRID.
-- Relabelled entries are converted as a source would be.
CREATE OR REPLACE FUNCTION geocov._converted(
    cov geocov.cov[], from_geom geometry, to_geom geometry, relabelled boolean
) RETURNS geocov.cov[] LANGUAGE sql IMMUTABLE
RETURN geocov._convert_vertices(cov,
    from_geom, CASE WHEN geocov._is_projected(from_geom) THEN ST_SRID(from_geom) END,
    to_geom, CASE WHEN geocov._is_projected(to_geom) THEN ST_SRID(to_geom) END,
    CASE WHEN relabelled
        THEN geocov._metres_per_unit(ST_SRID(from_geom)) / geocov._metres_per_unit(ST_SRID(to_geom)) END);

-- A geometry reprojected; or, from or to SRID 0, only labelled.
CREATE OR REPLACE FUNCTION geocov._geometry_in_srid(geom geometry, srid integer) RETURNS geometry
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN 0 IN (ST_SRID(geom), srid) THEN ST_SetSRID(geom, srid) ELSE ST_Transform(geom, srid) END;

CREATE OR REPLACE FUNCTION geocov._in_srid(geom geometry, cov geocov.cov[], srid integer)
RETURNS geocov.feature LANGUAGE sql IMMUTABLE STRICT
RETURN (
    SELECT (placed, CASE WHEN ST_SRID(geom) = srid OR ST_IsEmpty(geom) THEN cov ELSE geocov._packed_like(
        geocov._converted(cov, geom, placed, relabelled => ST_SRID(geom) = 0), cov) END)::geocov.feature
    FROM (SELECT geocov._geometry_in_srid(geom, srid) OFFSET 0) g (placed));

-- Another version of a feature in the SRID of `model`: reprojected or only relabelled, whichever
-- brings it closer.
CREATE OR REPLACE FUNCTION geocov._in_srid_of(version geocov.feature, model geometry)
RETURNS geocov.feature LANGUAGE plpgsql IMMUTABLE STRICT SET search_path FROM CURRENT AS $$
DECLARE
    placed geometry := ST_SetSRID(version.geom, ST_SRID(model));
    reprojected geometry;
    relabelled boolean;
BEGIN
    IF ST_SRID(version.geom) = ST_SRID(model) THEN
        RETURN version;
    ELSIF 0 NOT IN (ST_SRID(version.geom), ST_SRID(model)) THEN
        reprojected := geocov._transformed(version.geom, ST_SRID(model));
    END IF;
    relabelled := ((reprojected::box <-> model::box) < (placed::box <-> model::box)) IS NOT TRUE;
    placed := CASE WHEN relabelled THEN placed ELSE reprojected END;
    RETURN (placed, geocov._packed_like(
        geocov._converted(version.cov, version.geom, placed, relabelled), version.cov))::geocov.feature;
END $$;

-- A source, or if need be the circle on the ground that holds both it and every ellipse of an array
-- near geom, however that is turned. `scale` is as _from_source takes it.
CREATE OR REPLACE FUNCTION geocov._no_better_than(
    source geocov.cov, cov geocov.cov[], geom geometry, scale float8
) RETURNS geocov.cov LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    middle point := @@ geom::box;
    back geocov._jacobian;  -- from the grid to the ground
    entry geocov.cov;
    variance float8;
BEGIN
    IF cov IS NULL THEN
        RETURN source;
    ELSIF scale IS NULL AND geocov._is_projected(geom) THEN
        back := geocov._inverse(geocov._distortion(middle[0], middle[1], ST_SRID(geom)));
        scale := 1 / geocov._metres_per_unit(ST_SRID(geom));
        back := CASE WHEN NOT geocov._keeps_scale(back, 1 / scale) THEN back END;
    END IF;
    FOREACH entry IN ARRAY cov LOOP
        entry := coalesce(geocov._mapped(entry, back), geocov._scaled(entry, 1 / coalesce(scale, 1)));
        variance := greatest(variance, geocov._largest_variance(entry));
    END LOOP;
    IF variance <= 1.001 * (source.xx + source.yy - geocov._largest_variance(source)) THEN
        RETURN source;
    END IF;
    variance := greatest(variance, geocov._largest_variance(source));
    RETURN (variance, 0, variance)::geocov.cov;
END $$;
