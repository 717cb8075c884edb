"""A run that is killed or cancelled leaves no trace."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import psycopg
import pytest

from dev.cluster import CHECKOUT, ENGINE_DIR
from geocov.client.install import install
from tests.support import town, workloads
from tests.support.database import Database
from tests.support.releases import force_parallel, wait_until

# Holds a run up when it has written some rows and not others.
HURDLE = f"""
CREATE SEQUENCE written;
CREATE FUNCTION hurdle() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF nextval('written') = 5 THEN
        RAISE NOTICE 'halfway';
        PERFORM pg_advisory_xact_lock(1);
    END IF;
    RETURN NEW;
END $$;
CREATE TRIGGER hurdle BEFORE UPDATE ON {town.POLES} FOR EACH ROW EXECUTE FUNCTION hurdle()
"""
WAITING = "EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND NOT granted AND pid = %s)"
SNAP = "SELECT * FROM geocov.snap_layer(%s, 0.5)"


def state(url):
    with Database.connect(url) as db:
        tables = town.POLES, "geocov.run", "geocov.change", "geocov.conflict"
        return [db.column(f"SELECT t::text FROM {table} t ORDER BY 1") for table in tables]


def prepared(url):
    with Database.connect(url) as db:
        town.add_layers(db)
        db.run(HURDLE)
    return state(url)


@contextmanager
def run_halfway(url):
    """Gives another connection, and the process of a run that must then fail."""
    with Database.connect(url) as db, Database.connect(url) as runner, ThreadPoolExecutor() as pool:
        db.run("ALTER SEQUENCE written RESTART; SELECT pg_advisory_lock(1)")
        pid = runner.connection.info.backend_pid
        run = pool.submit(runner.run, SNAP, town.POLES)
        try:
            wait_until(db, WAITING, pid)
            yield db, pid
            assert isinstance(run.exception(60), psycopg.OperationalError)
        finally:
            db.connection.close()


def test_a_cancelled_or_ended_run_leaves_the_layer_as_it_was(url):
    before = prepared(url)
    for function in ("pg_cancel_backend", "pg_terminate_backend"):
        with run_halfway(url) as (db, pid):
            db.run(f"SELECT {function}(%s)", pid)
        assert state(url) == before


@pytest.mark.slow
def test_so_does_a_killed_backend_or_server(new_cluster):
    cluster = new_cluster()
    url = cluster.create_database("crash")
    install(url, ENGINE_DIR)
    before = prepared(url)
    for victim in ("backend", "server"):
        with run_halfway(url) as (db, pid):
            db.run("CHECKPOINT")  # so that the half-written rows are on disk
            if victim == "backend":
                os.kill(pid, signal.SIGKILL)
            else:
                cluster.stop("immediate")
        cluster.stop("immediate")
        cluster.start()
        assert state(url) == before
    with Database.connect(url) as db:
        assert db.row(SNAP, town.POLES).features_changed == 8


def test_the_command_shows_notices_as_they_come_and_ctrl_c_cancels(url):
    before = prepared(url)
    command = [CHECKOUT / ".venv/bin/geocov", "snap", url, town.POLES, "--tolerance", "0.5"]
    with Database.connect(url) as db:
        db.run("SELECT pg_advisory_lock(1)")
        with subprocess.Popen(
            command,
            stderr=subprocess.PIPE,
            text=True,
            # A test run in the background would pass on its deafness to Ctrl-C.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            assert "halfway\n" in process.stderr
            process.send_signal(signal.SIGINT)
            assert process.stderr.read() == "geocov: cancelled\n"
        assert process.returncode == 130
    assert state(url) == before


def test_ctrl_c_in_the_middle_of_a_notice_cancels(url):
    before = prepared(url)
    program = """
import os, signal, sys, time
from geocov.client import cli, run_commands
signal.signal(signal.SIGINT, signal.default_int_handler)
run_commands.show_notice = lambda notice: (os.kill(os.getpid(), signal.SIGINT), time.sleep(0.2))
sys.exit(cli.main())"""
    command = [sys.executable, "-c", program, "snap", url, town.POLES, "--tolerance", "0.5"]
    with Database.connect(url) as db:
        db.run("SELECT pg_advisory_lock(1)")
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (130, "geocov: cancelled\n")
    assert state(url) == before


# The engine reports at every poll, so that small work shows what large does. The cancel is the
# signal that a client's would be, but cannot arrive after the work has ended.
CANCEL_AT_FIRST_REPORT = """DO LANGUAGE plpython3u $$
import os, signal
from geocov.server import database
database.POLL_SECONDS = database.REPORT_SECONDS = 0
def notice(text, send=plpy.notice, kill=os.kill, pid=os.getpid(), cancel=signal.SIGINT):
    send(text)
    kill(pid, cancel)
plpy.notice = notice
$$"""


@pytest.mark.parametrize("name", workloads.LONG)
def test_long_work_reports_progress_and_a_cancel_stops_it_there(url, name):
    setup, call = workloads.LONG[name]
    notices = []
    with Database.connect(url) as db:
        db.run(workloads.SOURCE + setup.format(n=500) + "SELECT geocov._versions()")
        db.run(CANCEL_AT_FIRST_REPORT)
        db.connection.add_notice_handler(lambda notice: notices.append(notice.message_primary))
        with pytest.raises(psycopg.errors.QueryCanceled) as raised:
            db.run(call)
    assert [notice[-1] for notice in notices] == ["%"]
    assert "geocov" in raised.value.diag.context
    assert "Traceback" not in str(raised.value)


def test_statement_timeout_stops_a_run(db):
    setup, call = workloads.LONG["reconcile_layer"]
    db.run(workloads.SOURCE + setup.format(n=2000))
    with pytest.raises(psycopg.errors.QueryCanceled, match="timeout"), db.connection.transaction():
        db.run(f"SET LOCAL statement_timeout = 20; {call}")
    assert db.value("SELECT count(*) FROM geocov.run") == 0


# A function whose Python is the given body, run as the engine's is.
ENGINE_LIKE = """
CREATE FUNCTION work(OUT value float8[], OUT fault geocov._fault)
LANGUAGE plpython3u PARALLEL SAFE AS $$
{bootstrap}
from geocov.server import database, dispatch
dispatch.work = eval({body!r}, {{"query": database.query}})
return call("dispatch.work")
$$"""


def create_work(db, body):
    source = db.value("SELECT prosrc FROM pg_proc WHERE oid = 'geocov._versions'::regproc")
    db.run(ENGINE_LIKE.format(bootstrap=source[: source.rindex("return")], body=f"lambda: {body}"))


def times_out(db, milliseconds):
    db.run(f"SET statement_timeout = {milliseconds}")
    with pytest.raises(psycopg.errors.QueryCanceled, match="statement timeout") as raised:
        db.run("SELECT cardinality((work()).value); SELECT pg_sleep(60)")
    assert "Traceback" not in str(raised.value)


@pytest.mark.parametrize("where", [pytest.param("backend", marks=pytest.mark.slow), "worker"])
def test_a_timeout_stops_python_that_never_polls(url, server_dir, where):
    server_dir.chmod(0o777)
    witness = server_dir / "finished"
    with Database.connect(url) as db:
        create_work(db, f"any(i < 0 for i in range(10**9)) or open({str(witness)!r}, 'w').close()")
        if where == "worker":
            force_parallel(db)
        times_out(db, 2000)
        assert not witness.exists()


@pytest.mark.parametrize(
    "body",
    ["[0.1] * 600_000", "query('SELECT $1 IS NULL', ('float8[]', [0.1] * 600_000)) and []"],
    ids=["a result", "a parameter"],
)
def test_a_timeout_is_safe_while_plpython_converts(db, body):
    db.run("SELECT geocov._versions()")
    create_work(db, body)
    with db.connection.transaction(force_rollback=True):
        times_out(db, 50)
    assert db.value("SELECT (geocov._versions()).value").startswith("geocov")


@pytest.mark.slow
def test_timeouts_at_any_moment_leave_the_connection_sound(url):
    with Database.connect(url) as db:
        db.run(workloads.SOURCE + workloads.LINES.format(n=600) + "SELECT geocov._versions()")
        db.run("DO LANGUAGE plpython3u 'import geocov.server.cancel as c; c.CPU_SECONDS = 1e-3'")
        for name, arguments in workloads.BOUNDED.items():
            query = f"SELECT md5(geocov.{name}({arguments})::text) FROM lines"
            answers = set()
            for milliseconds in (*range(2, 150, 7), 0, 0):
                with suppress(psycopg.errors.QueryCanceled), db.connection.transaction():
                    db.run(f"SET LOCAL statement_timeout = {milliseconds}")
                    answers.add(tuple(db.column(query)))
            assert len(answers) == 1, name
