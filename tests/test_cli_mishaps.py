"""The command when it is interrupted, or its disk is full."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

ROWS = "x,s\n" + "".join(f"{i * 7919 % 1000},{i % 7}a\n" for i in range(20_000))
FIT = ["fit", "-", "-o", "model.parquet", "--budget", "16KB", "--outliers", "0"]
# Ctrl-C, at the moment that a module is first looked for.
INTERRUPTING = """
import signal, sys
from importlib.metadata import entry_points
(entry,) = entry_points(group="console_scripts", name="duckcube")
main = entry.load()
signal.signal(signal.SIGINT, signal.default_int_handler)
class Finder:
    def find_spec(self, name, *_):
        if name.startswith(wanted):
            sys.meta_path.remove(self)
            signal.raise_signal(signal.SIGINT)
wanted = sys.argv.pop(1)
sys.meta_path.insert(0, Finder())
main()
"""


@pytest.mark.parametrize(
    ("module", "arguments"),
    [
        ("duckcube.", ["--help"]),  # the first that the entry imports
        ("click", ["--help"]),
        ("numpy._core._exceptions", FIT),  # which NumPy's C imports, and would report as an ImportError
    ],
)
def test_ctrl_c_during_start_up_shows_no_traceback(tmp_path, module, arguments):
    command = [sys.executable, "-c", INTERRUPTING, module, *arguments]
    done = subprocess.run(command, input=ROWS, capture_output=True, text=True, cwd=tmp_path, timeout=60)
    assert (done.returncode, done.stderr.strip()) == (130, "Interrupted.")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("signals", [[signal.SIGINT, signal.SIGINT], [signal.SIGTERM], [signal.SIGHUP]])
def test_an_interrupted_fit_leaves_no_temporary_folder(tmp_path, signals):
    def heed_them():
        for number in signals:
            signal.signal(number, signal.SIG_DFL)

    options = {"cwd": tmp_path, "env": os.environ | {"TMPDIR": str(tmp_path)}, "preexec_fn": heed_them}
    command = [sys.executable, "-m", "duckcube", *FIT]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    ) as fit:
        fit.stdin.write(ROWS)
        fit.stdin.flush()  # and it waits for more, with its copy of these in a folder
        while not list(tmp_path.glob("duckcube-*")):
            assert fit.poll() is None
            time.sleep(0.01)
        time.sleep(0.05)
        print("1,1a", file=fit.stdin, flush=True)  # so that the signal finds a read that has just ended
        for number in signals:
            fit.send_signal(number)
        assert fit.wait(timeout=60) in (130, -signals[0]) and "Traceback" not in fit.stderr.read()
    assert not list(tmp_path.iterdir())


# Another thread takes the signal, so no read is woken by it. Only Python's own loop can notice.
READING_A_PIPE = """
import runpy, signal, sys, threading, duckcube
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=threading.Event().wait, daemon=True).start()
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
duckcube.fit(sys.stdin.buffer) if sys.argv[1] == "python" else runpy.run_module("duckcube")
"""


@pytest.mark.parametrize("arguments", [["python"], ["shell"], FIT], ids=lambda arguments: arguments[0])
def test_a_signal_is_seen_between_reads_of_a_pipe(tmp_path, arguments):
    command = [sys.executable, "-c", READING_A_PIPE, *arguments]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, cwd=tmp_path, bufsize=0
    ) as reader:
        reader.stdin.write(b" " * (2**17 + 100))  # more than a pipe holds, so the reading has begun
        time.sleep(0.1)
        reader.send_signal(signal.SIGINT)
        with suppress(BrokenPipeError):
            for _ in range(500):  # too little to fill a buffer
                reader.stdin.write(b" ")
                time.sleep(0.02)
        assert reader.wait(timeout=10) in (130, -signal.SIGINT)
        assert b"Interrupt" in reader.stderr.read()


def on_a_full_disk(folder, script):
    """Each line of the script's errors, where the folder `full` is a disk with one page free."""
    (folder / "full").mkdir()
    (folder / "rows.csv").write_text(ROWS)
    setup = "mount -t tmpfs -o size=8k none full && head -c 4096 /dev/zero > full/other || exit 77"
    command = ["unshare", "-rm", "sh", "-c", f'duckcube() {{ "$0" -m duckcube "$@"; }}; {setup}; {script}']
    if not shutil.which("unshare") or subprocess.run([*command[:2], "true"], capture_output=True).returncode:
        pytest.skip("this user cannot mount a small disk")
    done = subprocess.run([*command, sys.executable], capture_output=True, text=True, cwd=folder, timeout=120)
    if done.returncode == 77:
        pytest.skip("this user cannot mount a small disk")
    assert done.stdout == "other\n"
    return [line for line in done.stderr.splitlines() if not line.startswith("Read ")]


def test_a_full_disk_is_named_and_nothing_is_left_on_it(tmp_path):
    script = """
        duckcube fit rows.csv -o full/model.parquet
        export TMPDIR=$PWD/full
        duckcube fit - -o model.parquet < rows.csv
        duckcube shell -c "FROM cube_fit('rows.csv')"
        duckcube shell -c "FROM range(5)" --csv > /dev/full
        ls -A full
    """
    saving, spooling, measuring, printing = on_a_full_disk(tmp_path, script)
    assert "/full is full" in saving and "another path" in saving
    assert all("/full is full" in error and "TMPDIR" in error for error in (spooling, measuring))
    assert printing.startswith("Error: The disk is full")
