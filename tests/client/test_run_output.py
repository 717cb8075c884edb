"""What a run's command shows while it works, and prints afterwards."""

import os
import pty
import re
import subprocess
import sys
from itertools import pairwise
from types import SimpleNamespace

import pytest

from geocov.client import layer_commands, terminal
from geocov.client.cli import main
from geocov.client.maps.run_text import next_steps
from geocov.engine.progress import Gauge, begin_part
from tests.support import workloads
from tests.support.database import Database
from tests.support.layers import make_layer

# In feet, they overlap by a strip of 0.2 × 10.
LOTS = [
    ("POLYGON((0 0,10.2 0,10.2 10,0 10,0 0))", 0.1),
    ("POLYGON((10 0,20 0,20 10,10 10,10 0))", 0.1),
]
REPORT_EVERY_POLL = """DO LANGUAGE plpython3u $$
from geocov.server import database
database.POLL_SECONDS = database.REPORT_SECONDS = 0
$$"""


def test_a_run_gives_units_figures_and_places(url, capsys):
    with Database.connect(url) as db:
        make_layer(db, "lots", LOTS, 2263)
    command = ["reconcile", url, "lots", "--tolerance", "1"]
    assert main([*command, "--dry-run", "--no-summary"]) == 0
    said = capsys.readouterr().out
    assert "preview" in said and "before" not in said and "undo" not in said

    assert main(command) == 0
    said = capsys.readouterr().out
    assert re.search(r"(?m)^max_shift +0.1 ft$", said)
    assert re.search(r"(?m)^overlaps +1 +0$", said)
    assert re.search(r"(?m)^overlap area +2(.00)? +0 ft²$", said)
    assert re.search(r"Largest change: 0.100 ft, row [12] of lots", said)
    assert re.search(r"geocov report \S+ --run 2\n.*geocov undo \S+ 2\n", said)


def test_ctrl_c_in_the_summary_does_not_call_the_run_cancelled(url, capsys, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    with Database.connect(url) as db:
        make_layer(db, "lots", LOTS)
    monkeypatch.setattr(layer_commands, "read_summary", interrupted)
    assert main(["snap", url, "lots", "--tolerance", "1"]) == 0
    said = capsys.readouterr()
    assert "the run has finished" in said.err and "geocov undo" in said.out


@pytest.mark.parametrize(
    "url", ["postgresql://a:secret@h/d", "postgresql://h/d?password=secret", "password = secret"]
)
def test_a_password_is_not_repeated(url):
    assert "secret" not in next_steps(url, {"run_id": 1, "features_changed": 1}, False)


@pytest.mark.parametrize("name", ["snap_layer", "reconcile_layer", "adjust_network"])
def test_progress_rises(url, name):
    setup, call = workloads.LONG[name]
    said = []
    with Database.connect(url) as db:
        db.run(workloads.SOURCE + setup.format(n=100) + "SELECT geocov._versions()")
        db.run(REPORT_EVERY_POLL)
        db.connection.add_notice_handler(lambda notice: said.append(notice.message_primary))
        db.run(call)
    shares = [int(terminal.PROGRESS.fullmatch(text)["percent"]) for text in said]
    assert shares == sorted(shares) and len(set(shares)) >= 5 and shares[-1] >= 30


def test_parts_count_by_their_size():
    gauge, seen = Gauge(halfway=2), []
    for share in (0.5, 0.5, 1):
        begin_part(gauge.update, share)
        seen.append(gauge.done)
        for stage in "abab":
            gauge.update(stage, 0)
            seen.append(gauge.done)
    assert seen[::5] == [0, 0.5, 0.75]
    assert all(a < b < 1 for a, b in pairwise(seen))


def test_a_terminal_gets_one_bar_and_keeps_other_notices(monkeypatch):
    def notice(text, severity="NOTICE"):
        terminal.show_notice(
            SimpleNamespace(message_primary=text, severity_nonlocalized=severity, severity=severity)
        )

    screen, keyboard = pty.openpty()
    with open(keyboard, "w") as device, monkeypatch.context() as patched:
        patched.setattr(sys, "stderr", device)
        patched.setenv("TERM", "xterm")
        with terminal.progress_bar("working"):
            notice("snap_layer: joining vertices 50%")
            notice("mind this", "WARNING")
        device.write("end")
        device.flush()
        shown = ""
        while not shown.endswith("end"):
            shown += os.read(screen, 4096).decode()
    os.close(screen)
    assert re.search(r"\[#{12} {12}\] 50% 0:\d\d joining vertices", shown)
    left = [line.rpartition(terminal.ERASE)[2] for line in shown.split("\r\n")]
    assert left == ["WARNING: mind this", "end"]


def test_a_reader_that_leaves_early_gets_no_traceback(url):
    reader, writer = os.pipe()
    os.close(reader)
    command = [os.path.join(os.path.dirname(sys.executable), "geocov"), "prune", url, "90 days"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
