-- The survey tables, and the triggers that keep results in step with them.

COMMENT ON TABLE geocov.network IS
'A survey network. srid 0 is a local plane, with metres_per_unit and scale_factor. With ground_distances, horizontal lengths are reduced to the ellipsoid and the grid. curvature and refraction bend zenith angles. Without curvature the axes are Cartesian, and plumb lines are parallel or meet plumb_radius metres below height 0. The geoid lies geoid_separation above the ellipsoid. The deflections of the vertical, in degrees, correct sights and levelling. With shared_centring, the sights of one set-up share its centring errors.';
COMMENT ON TABLE geocov.survey_point IS
'A network''s points. role is fixed, weighted (with cov), free, or datum (inner constraints). A free point''s geom is a start value, and may be NULL. height_role has the same choices, weighted with height_sd; when NULL, a given height follows role.';
COMMENT ON TABLE geocov.observation IS
'What was measured, in degrees or the CRS''s unit, with sd in the same unit. An angle runs clockwise from backsight to target. Directions with one station and set_name share an orientation. offset, chainage and on_line place target against the line from station to backsight. on_line and right_angle need no value, and are exact without an sd; so is any observation that is held. The centring errors of instrument and target are added to sd. An observed coordinate has its point as both station and target.';
COMMENT ON TABLE geocov.observation_correlation IS
'The correlation coefficient of the observations with ids a and b, such as two components of a GNSS baseline.';
COMMENT ON TABLE geocov.adjustment IS
'The latest adjustment of each network. stale is true once its points or observations have changed. undetermined_points were left out, and undetermined_heights have no height.';
COMMENT ON TABLE geocov.adjusted_point IS 'The adjusted position and covariance of every point, and its height. What nothing observes or holds is NULL.';
COMMENT ON TABLE geocov.adjusted_observation IS
'For each enabled observation: residual (adjusted minus observed), standardised residual w, redundancy number, and smallest detectable blunder mdb. weight is 0 where a robust adjustment left it out. total_sd includes centring.';
COMMENT ON TABLE geocov.adjusted_pair IS
'The distance between each two points that a sight joins, and the covariance of their difference.';
COMMENT ON TABLE geocov.variance_factor IS
'For each kind of observation, how many times larger its variance appears than was stated.';
COMMENT ON TABLE geocov.survey_tie IS
'Every place at which apply_network has put a survey point''s vertices. A vertex at such a place follows that point. Delete the rows to untie it.';

-- These triggers keep derived data true, as a foreign key would, so they have the owner's rights.
CREATE OR REPLACE FUNCTION geocov._mark_stale(networks text[], inserted_into name, newest bigint)
RETURNS void LANGUAGE sql
BEGIN ATOMIC
    -- Wait for an adjustment that is under way: it cannot see this change.
    SELECT FROM geocov.network n WHERE n.name = ANY (networks) ORDER BY n.name FOR KEY SHARE;
    UPDATE geocov.adjustment a SET stale = true
    WHERE a.network = ANY (networks) AND NOT a.stale AND CASE inserted_into
        WHEN 'survey_point' THEN newest > a.last_point_fid
        WHEN 'observation' THEN newest > a.last_observation_fid
        WHEN 'observation_correlation' THEN newest > a.last_correlation_fid
        ELSE true END;
END;

CREATE OR REPLACE FUNCTION geocov._survey_rows_changed()
RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF TG_TABLE_NAME = 'observation' AND TG_OP = 'TRUNCATE' THEN
        DELETE FROM geocov.observation_correlation;
    ELSIF TG_TABLE_NAME = 'observation' AND TG_OP = 'DELETE' THEN
        DELETE FROM geocov.observation_correlation
        WHERE (network, a) IN (SELECT network, id FROM old_rows);
        DELETE FROM geocov.observation_correlation
        WHERE (network, b) IN (SELECT network, id FROM old_rows);
    END IF;
    IF TG_TABLE_NAME = 'network' THEN
        PERFORM geocov._mark_stale(ARRAY[OLD.name, NEW.name], NULL, NULL);
    ELSIF TG_OP = 'INSERT' THEN
        PERFORM geocov._mark_stale(ARRAY[network], TG_TABLE_NAME, max(fid))
        FROM new_rows GROUP BY network;
    ELSIF TG_OP = 'DELETE' THEN
        PERFORM geocov._mark_stale(ARRAY(SELECT DISTINCT network FROM old_rows), NULL, NULL);
    ELSIF TG_OP = 'TRUNCATE' THEN
        UPDATE geocov.adjustment SET stale = true;
    -- Rows whose old network is gone have only followed its new name.
    ELSIF EXISTS (SELECT FROM old_rows o JOIN geocov.network n ON n.name = o.network) THEN
        PERFORM geocov._mark_stale(ARRAY(
            SELECT network FROM (TABLE old_rows EXCEPT TABLE new_rows) gone
            UNION SELECT network FROM (TABLE new_rows EXCEPT TABLE old_rows) come), NULL, NULL);
    END IF;
    RETURN NULL;
END $$;

DO $$
DECLARE
    survey_table name;
    event text;
    transition text;
BEGIN
    FOREACH survey_table IN ARRAY ARRAY['survey_point', 'observation', 'observation_correlation'] LOOP
        FOR event, transition IN VALUES
            ('insert', 'REFERENCING NEW TABLE new_rows'),
            ('update', 'REFERENCING OLD TABLE old_rows NEW TABLE new_rows'),
            ('delete', 'REFERENCING OLD TABLE old_rows'),
            ('truncate', '')
        LOOP
            EXECUTE format('CREATE OR REPLACE TRIGGER stale_on_%s AFTER %s ON geocov.%I %s'
                ' EXECUTE FUNCTION geocov._survey_rows_changed()', event, event, survey_table, transition);
        END LOOP;
    END LOOP;
END $$;

CREATE OR REPLACE TRIGGER stale_on_update AFTER UPDATE ON geocov.network FOR EACH ROW
WHEN (to_jsonb(OLD) - 'name' - 'owner' <> to_jsonb(NEW) - 'name' - 'owner')
EXECUTE FUNCTION geocov._survey_rows_changed();

CREATE OR REPLACE FUNCTION geocov._results_follow()
RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    results name;
BEGIN
    FOREACH results IN ARRAY
        ARRAY['adjusted_point', 'adjusted_observation', 'adjusted_pair', 'variance_factor']
    LOOP
        EXECUTE format(CASE TG_OP
            WHEN 'UPDATE' THEN 'UPDATE geocov.%I SET network = $2 WHERE network = $1'
            WHEN 'DELETE' THEN 'DELETE FROM geocov.%I WHERE network = $1'
            ELSE 'DELETE FROM geocov.%I' END, results) USING OLD.network, NEW.network;
    END LOOP;
    RETURN NULL;
END $$;
CREATE OR REPLACE TRIGGER results_follow AFTER DELETE OR UPDATE OF network ON geocov.adjustment
FOR EACH ROW EXECUTE FUNCTION geocov._results_follow();
CREATE OR REPLACE TRIGGER results_follow_truncate AFTER TRUNCATE ON geocov.adjustment
EXECUTE FUNCTION geocov._results_follow();

REVOKE EXECUTE ON FUNCTION geocov._mark_stale, geocov._survey_rows_changed, geocov._results_follow
FROM PUBLIC;
