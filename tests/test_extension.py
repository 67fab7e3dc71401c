"""The stock shell, its extension and the child process. `pytest --shell` runs the SQL tests there."""

import os
import re
import subprocess
import sys
import time

import duckdb
import pexpect
import psutil
import pytest
from real_shell import LAUNCHER, Shell, environment, needs_extension

needs_extension()

COUNT = "SELECT sum(n) FROM cube_fit('few')"
FEW = "CREATE TABLE few AS FROM range(3);"
# The time goes in DuckDB's own scan, in many calls to the child, and in one long call.
SOURCES = """
    CREATE VIEW endless AS SELECT hash(range) % 1000 AS x FROM range(20_000_000_000);
    CREATE VIEW long AS SELECT hash(range) % 1000 AS x FROM range(30_000_000);
    CREATE VIEW slow AS SELECT hash(range) AS x, hash(range, 1) AS y, hash(range, 2) AS z FROM range(400_000);
"""


def launch(home, *arguments, code=0, **options):
    options = {"env": environment(home), "input": "", "cwd": home} | options
    done = subprocess.run([*LAUNCHER, *arguments], capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == code, done.stderr
    return done


def server_of(pid):
    (found,) = (each for each in psutil.Process(pid).children(recursive=True) if "_serve" in each.cmdline())
    return found


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def until_busy(process):
    before = process.cpu_times().user
    until(lambda: process.cpu_times().user > before + 0.3)


def has_ended(process):
    try:
        # Its first thread is a zombie while the others still hold its pipes.
        return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() == 1
    except psutil.NoSuchProcess:
        return True


def test_arguments_input_output_and_exit_codes_are_the_shells(tmp_path):
    (tmp_path / ".duckdbrc").write_text(start := ".mode csv\n.headers off\nSET VARIABLE mine = 7;\n")
    script = f"{FEW}\n{COUNT};\nSELECT getvariable('mine'), 'é';\n.exit 5\n"
    assert launch(tmp_path, "it's a.duckdb", input=script, code=5).stdout.split() == ["3", '7,"é"']
    assert {path.name.removesuffix(".wal") for path in tmp_path.iterdir()} - {".duckdb"} == {
        ".duckdbrc",
        "it's a.duckdb",
    }
    assert (tmp_path / ".duckdbrc").read_text() == start
    with duckdb.connect(tmp_path / "it's a.duckdb") as con:
        assert not con.sql("FROM duckdb_functions() WHERE function_name LIKE '%cube%'").fetchall()

    (other := tmp_path / 'my "start".sql').write_text(f".mode list\n.headers off\n{COUNT};")
    arguments = "-readonly", "-init", other, "it's a.duckdb", "-c", "SELECT getvariable('mine') IS NULL"
    done = launch(tmp_path, *arguments, "-c", "SELECT approx_count('few')", code=1)
    assert done.stdout.split() == ["3", "true"] and "not a duckcube model" in done.stderr


def test_the_child_may_die_and_never_outlives_the_shell(tmp_path):
    with Shell(tmp_path, str(tmp_path / "shop.duckdb")) as shell:
        shell.execute(FEW + SOURCES)
        for source in ("long", "slow"):
            assert shell.execute(COUNT).fetchall() == [(3,)]
            server = server_of(shell.process.pid)
            assert not server.net_connections("all")
            shell.send(f"CREATE OR REPLACE TABLE few AS FROM cube_fit('{source}')")
            until_busy(server)
            server.kill()
            with pytest.raises(duckdb.Error, match="Run the statement again"):
                shell.receive()
        shell.execute("CREATE TABLE cube AS FROM cube_fit('few')")
        (server := server_of(shell.process.pid)).kill()  # between statements, it is just replaced
        until(lambda: has_ended(server))
        assert shell.execute("SELECT approx_count('cube')").fetchall() == [(3,)]

        server = server_of(shell.process.pid)
        parent = server.parent()  # pip's `duckdb` may be a script that starts the real one
        assert os.getpgid(parent.pid) == shell.process.pid
        shell.send("FROM cube_fit('slow')")
        until_busy(server)
        parent.kill()
        until(lambda: has_ended(server))
    with duckdb.connect(tmp_path / "shop.duckdb") as con:
        assert con.sql("SELECT (SELECT sum(n) FROM cube), count(*) FROM few").fetchall() == [(3, 3)]


def test_ctrl_c_cancels_a_fit(tmp_path):
    shell = pexpect.spawn(
        LAUNCHER[0],
        [
            *LAUNCHER[1:],
            "-list",
            "-cmd",
            f"{FEW} {SOURCES} SET enable_progress_bar = false; SET memory_limit = '2GB'",
        ],
        env=environment(tmp_path) | {"TERM": "dumb"},
        encoding="utf-8",
        timeout=60,
    )
    try:
        shell.expect_exact("D ")
        server = server_of(shell.pid)
        for source, worker in (("endless", server.parent()), ("slow", server)):
            shell.sendline(f"CREATE TABLE cube AS FROM cube_fit('{source}');")
            until_busy(worker)
            shell.sendintr()
            shell.expect(r"\^C.*D ")
            shell.sendline(f"SELECT 'found' || ({COUNT}) || (SELECT count(*) FROM duckdb_tables()) AS s;")
            shell.expect_exact("found31")
        assert server_of(shell.pid) == server
        shell.sendline(".quit")
        shell.expect(pexpect.EOF)
    finally:
        shell.close(force=True)
    assert has_ended(server)


def test_any_client_can_load_it(tmp_path):
    client = f"""if True:
        import sys, duckdb
        con = duckdb.connect(config={{"allow_unsigned_extensions": True}})
        con.execute(sys.stdin.read() + "{FEW}")
        print(con.sql("{COUNT}").fetchall(), "duckcube" in sys.modules)
    """
    script = subprocess.check_output([*LAUNCHER[:-1], "extension"], text=True)
    named = re.search(r"DUCKCUBE_PYTHON to '(.*)'", script)
    for python, said in (
        (named and named[1], "[(3,)] False"),
        (str(tmp_path / "gone"), "Set DUCKCUBE_PYTHON"),
    ):
        settings = os.environ | ({"DUCKCUBE_PYTHON": python} if python else {})
        done = subprocess.run(
            [sys.executable, "-c", client], input=script, env=settings, capture_output=True, text=True
        )
        assert said in done.stdout + done.stderr


def test_a_shell_that_cannot_load_it_is_pointed_elsewhere(tmp_path):
    def cause(done):
        assert done.returncode == 1 and re.search(r"`duckcube shell`.*`duckcube install`", done.stderr)
        return done.stderr

    def looking_in(folder):
        script = f"""if True:
            import runpy, sys, pytest
            sys.path.append({os.path.dirname(__file__)!r})
            from knobs import extension_in
            extension_in(pytest.MonkeyPatch(), {str(folder)!r})
            runpy.run_module("duckcube", run_name="__main__")
        """
        command = [sys.executable, "-P", "-c", script, "duckdb"]
        return subprocess.run(command, env=environment(tmp_path), input="", capture_output=True, text=True)

    without_shell = environment(tmp_path) | {"PATH": str(tmp_path)}
    assert "no `duckdb` on the PATH" in cause(launch(tmp_path, env=without_shell, code=1))
    assert "-safe" in cause(launch(tmp_path, "-safe", code=1))
    assert "without a C compiler" in cause(looking_in(tmp_path))
    (tmp_path / "duckcube.duckdb_extension").write_bytes(bytes(1024))
    assert "cannot load" in cause(looking_in(tmp_path))
