-- Keeping origins with their vertices. They are found by place, so only an edit that takes
-- vertices far from theirs has anything to do.

-- For NULL, whether any layer has or had some.
CREATE OR REPLACE FUNCTION geocov._has_origins(layer regclass) RETURNS boolean
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN CASE WHEN layer IS NULL THEN EXISTS (SELECT FROM geocov._origin)
    ELSE EXISTS (SELECT FROM geocov._origin o
        WHERE o.layer_id = (SELECT l.id FROM geocov.layer l WHERE l.layer = _has_origins.layer)) END;

-- For features that are moved as a whole: old and new vertices correspond one to one.
CREATE OR REPLACE FUNCTION geocov._move_origins(layer regclass,
    old_geom geometry[], old_cov geocov.cov[], new_geom geometry[], new_cov geocov.cov[])
RETURNS bigint LANGUAGE sql
RETURN (geocov._record_moves(layer, old_geom, array_send(old_cov), new_geom, array_send(new_cov))).value;

-- For a layer whose rows are about to be given another SRID.
CREATE OR REPLACE FUNCTION geocov._transform_origins(layer regclass, old_srid integer, new_srid integer)
RETURNS bigint LANGUAGE sql
RETURN (geocov._record_transform(layer, old_srid, new_srid)).value;

-- For a file: the bundle of a layer's origins, if the caller may have it, and the keys of the rows
-- that rest on it.
CREATE OR REPLACE FUNCTION geocov._origins_for_file(layer regclass, OUT bundle bytea, OUT derived text[])
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    parts bytea[];
BEGIN
    IF geocov._has_origins(NULL) OR EXISTS (SELECT FROM geocov.source WHERE correlation_length > 0) THEN
        parts := (geocov._export_origins(layer)).value;
    END IF;
    bundle := parts[1];
    derived := ARRAY(SELECT convert_from(key, 'UTF8') FROM unnest(parts[2:]) key);
END $$;

-- What an undone run made must not claim the vertices that lie near it, or doing the run again
-- would give another result. Exact copies of it keep their origins.
CREATE OR REPLACE FUNCTION geocov._close_undone_origins() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    UPDATE geocov._origin o SET undone = NEW.undone_at IS NOT NULL WHERE o.run_id = NEW.id;
    RETURN NULL;
END $$;
CREATE OR REPLACE TRIGGER close_origins AFTER UPDATE OF undone_at ON geocov.run
FOR EACH ROW EXECUTE FUNCTION geocov._close_undone_origins();
REVOKE EXECUTE ON FUNCTION geocov._close_undone_origins FROM PUBLIC;
