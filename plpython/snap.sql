CREATE OR REPLACE FUNCTION geocov._snap_independent(
    geom geometry[], cov geocov.cov[], method text, geographic boolean,
    OUT value geocov.snap_result, OUT fault geocov._fault)
LANGUAGE plpython3u IMMUTABLE PARALLEL SAFE AS $$
@engine@
return call("snap.independent", geom, cov, method, geographic)
$$;

CREATE OR REPLACE FUNCTION geocov._snap_correlated(
    geom geometry[], joint_cov float8[], method text, geographic boolean,
    OUT value geocov.snap_result, OUT fault geocov._fault)
LANGUAGE plpython3u IMMUTABLE PARALLEL SAFE AS $$
@engine@
return call("snap.correlated", geom, joint_cov, method, geographic)
$$;

CREATE OR REPLACE FUNCTION geocov._snap_layer(
    run_id bigint, focus_keys text[], region geometry, OUT value bigint, OUT fault geocov._fault)
LANGUAGE plpython3u SET search_path FROM CURRENT AS $$
@engine@
return call("snap_layer.propose", run_id, focus_keys, region)
$$;
