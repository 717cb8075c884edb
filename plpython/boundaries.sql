CREATE OR REPLACE FUNCTION geocov._project_point(
    point geometry, point_cov geocov.cov, line geometry, line_cov geocov.cov[], geographic boolean,
    OUT value geocov.point_estimate, OUT fault geocov._fault)
LANGUAGE plpython3u IMMUTABLE PARALLEL SAFE AS $$
@engine@
return call("boundaries.project_point", point, point_cov, line, line_cov, geographic)
$$;

CREATE OR REPLACE FUNCTION geocov._reconcile_boundary(
    a geometry, a_cov geocov.cov[], b geometry, b_cov geocov.cov[], tolerance float8, method text,
    generalization float8[], geographic boolean, OUT value geocov.boundary, OUT fault geocov._fault)
LANGUAGE plpython3u IMMUTABLE PARALLEL SAFE AS $$
@engine@
return call("boundaries.reconcile_boundary", a, a_cov, b, b_cov, tolerance, method, generalization, geographic)
$$;

CREATE OR REPLACE FUNCTION geocov._reconcile_layer(
    run_id bigint, OUT value bigint, OUT fault geocov._fault)
LANGUAGE plpython3u SET search_path FROM CURRENT SET DateStyle = ISO SET jit = off AS $$
@engine@
return call("reconcile.reconcile_layer", run_id)
$$;
