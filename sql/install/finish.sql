-- First, since the WHEN clause of a layer's trigger may call a function that is retired.
DO $$
BEGIN
    PERFORM geocov._refresh_layers();
END $$;

-- Moves users' views from retired functions to their successors.
DO $$
DECLARE
    rule record;
BEGIN
    FOR rule IN
        SELECT ev_class::regclass AS view, pg_get_ruledef(oid) AS definition FROM pg_rewrite
        WHERE oid IN (
            SELECT d.objid FROM pg_depend d JOIN pg_proc p ON (p.tableoid, p.oid) = (d.refclassid, d.refobjid)
            WHERE d.classid = 'pg_rewrite'::regclass AND p.pronamespace = 'geocov'::regnamespace
                AND p.proname ~ '_retired_\d+$')
            AND ev_class NOT IN (SELECT oid FROM pg_class WHERE relkind = 'm')
    LOOP
        BEGIN
            EXECUTE regexp_replace(
                regexp_replace(rule.definition, '^CREATE', 'CREATE OR REPLACE'),
                '(geocov\.\w+)_retired_\d+\(', '\1(', 'g');
        EXCEPTION WHEN syntax_error_or_access_rule_violation THEN
            RAISE 'the view % does not fit this release of geocov: %', rule.view, SQLERRM USING
                ERRCODE = 'dependent_objects_still_exist',
                HINT = 'Drop the view, upgrade, and create it again.';
        END;
    END LOOP;
END $$;

-- A generated column, index, constraint or materialized view cannot be moved so. Where its function
-- has only gained trailing arguments, that function stays, as _NAME_forwarder_N for N arguments, and
-- calls its successor. As with a layer's functions, the number at the end keeps it out of retire.sql
-- and out of the extension, so pg_dump dumps it. Each upgrade binds it again, or drops it if unused.
DO $$
DECLARE
    old record;
BEGIN
    FOR old IN
        SELECT p.oid, p.proname, p.proretset, s.proname AS successor, s.provolatile, s.proparallel,
            format('_%s_forwarder_%s', s.proname, p.pronargs) AS forwarder,
            format('geocov.%I(%s)', s.proname, (
                SELECT string_agg('$' || i, ', ') FROM generate_series(1, p.pronargs) i)) AS call,
            EXISTS (
                SELECT FROM pg_depend d
                LEFT JOIN pg_proc caller ON (caller.tableoid, caller.oid) = (d.classid, d.objid)
                    AND caller.pronamespace = p.pronamespace
                    AND caller.proname ~ '_(retired|forwarder)_\d+$'
                WHERE (d.refclassid, d.refobjid) = (p.tableoid, p.oid) AND caller.oid IS NULL
            ) AS used
        FROM pg_proc p JOIN pg_proc s ON s.pronamespace = p.pronamespace
            AND s.proname = coalesce(substring(p.proname FROM '^([a-z]\w*)_retired_\d+$'),
                substring(p.proname FROM '^_(\w+)_forwarder_\d+$'))
        WHERE p.pronamespace = 'geocov'::regnamespace
            AND starts_with(pg_get_function_identity_arguments(s.oid),
                coalesce(nullif(pg_get_function_identity_arguments(p.oid), '') || ', ', ''))
            AND s.pronargs - s.pronargdefaults <= p.pronargs
            AND pg_get_function_result(s.oid) = pg_get_function_result(p.oid)
            AND s.provolatile <= p.provolatile  -- immutable < stable < volatile
    LOOP
        IF NOT old.used THEN
            IF old.proname = old.forwarder THEN
                EXECUTE format('DROP FUNCTION %s', old.oid::regprocedure);
            END IF;
            CONTINUE;
        END IF;
        IF old.proname <> old.forwarder THEN
            EXECUTE format('ALTER FUNCTION %s RENAME TO %I', old.oid::regprocedure, old.forwarder);
        END IF;
        -- The planner inlines this body, so an index on it serves queries that name the successor.
        EXECUTE format(
            'CREATE OR REPLACE FUNCTION geocov.%I(%s) RETURNS %s LANGUAGE sql %s PARALLEL %s %s',
            old.forwarder, pg_get_function_arguments(old.oid), pg_get_function_result(old.oid),
            CASE old.provolatile WHEN 'i' THEN 'IMMUTABLE' WHEN 's' THEN 'STABLE' END,
            CASE old.proparallel WHEN 's' THEN 'SAFE' WHEN 'r' THEN 'RESTRICTED' ELSE 'UNSAFE' END,
            format(CASE WHEN old.proretset THEN 'BEGIN ATOMIC SELECT * FROM %s; END'
                ELSE 'RETURN %s' END, old.call));
        EXECUTE format('COMMENT ON FUNCTION %s IS %L', old.oid::regprocedure,
            format('Calls geocov.%s for objects made under an earlier release.', old.successor));
        IF EXISTS (SELECT FROM pg_extension WHERE extname = 'geocov') THEN
            EXECUTE format('ALTER FUNCTION %s DEPENDS ON EXTENSION geocov', old.oid::regprocedure);
        END IF;
    END LOOP;
END $$;

-- Drops the other retired functions.
DO $$
DECLARE
    retired constant regprocedure[] := ARRAY(
        SELECT oid FROM pg_proc
        WHERE pronamespace = 'geocov'::regnamespace AND proname ~ '_retired_\d+$');
    dependents text;
BEGIN
    IF retired <> '{}' THEN
        -- On this path, an error names the user's objects as the user does.
        EXECUTE concat(@pin_search_path@,
            'DROP FUNCTION ', array_to_string(retired, ', '), ';', @close_search_path@);
    END IF;
EXCEPTION WHEN dependent_objects_still_exist THEN
    GET STACKED DIAGNOSTICS dependents = PG_EXCEPTION_DETAIL;
    RAISE 'other objects depend on functions that this release of geocov changes' USING
        ERRCODE = 'dependent_objects_still_exist',
        DETAIL = regexp_replace(dependents, '_retired_\d+', '', 'g'),
        HINT = 'Drop those objects, upgrade, and create them again.';
END $$;

-- Compiling a query takes longer than any of geocov's runs for, and heeds no cancel. A function
-- that pins its path is not inlined anyway, so one more setting costs it little.
DO $$
DECLARE
    routine regprocedure;
BEGIN
    FOR routine IN
        SELECT p.oid FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang
        WHERE p.pronamespace = 'geocov'::regnamespace AND p.proname !~ '_\d+$'
            AND (p.proname ~ '^_' OR p.proname = ANY (@names@))
            AND p.proconfig::text ~ 'search_path=' AND p.proconfig::text !~ 'jit='
            AND (l.lanname <> 'plpgsql' OR p.prosrc ~ '\m(FROM|UPDATE|EXECUTE)\M')
    LOOP
        EXECUTE format('ALTER FUNCTION %s SET jit = off', routine);
    END LOOP;
END $$;

DO $$
BEGIN
    PERFORM geocov._refresh_maps(), geocov._refresh_restore_steps();
    -- An engine that the server cannot load fails the installation, not a user's first query.
    PERFORM geocov._versions();
END $$;
