import os
import pty
import re
import subprocess
import sys

SCRIPT = """
import sys, threading
from vitalfed.cli import status_line
from vitalfed.common.tasks import working as task
status_line.SILENT_SECONDS = 0.1
looks, look = threading.Semaphore(0), status_line._Watch.look
status_line._Watch.look = lambda watch: (look(watch), looks.release())

def wait():
    while looks.acquire(blocking=False):
        pass
    looks.acquire(), looks.acquire()

with status_line.watched():
    wait()
    with task("Reading", total=1200) as files, task("a\\x1b[31m.csv"):
        files.advance(1100)
        wait()
        print("x,y", flush=True)
        wait()
"""
LINE = r"Reading 1,100/1,200: a\[31m\.csv \(\d+ s\)"


def test_a_log_gets_whole_lines_and_the_output_none():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert done.stdout == "x,y\n"
    assert re.fullmatch(f"({LINE}\n){{2,}}", done.stderr)


def test_a_terminal_gets_one_line_that_is_wiped_before_other_output_and_at_the_end():
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    subprocess.run(
        [sys.executable, "-c", SCRIPT], stdout=terminal, stderr=terminal, env=environment, check=True
    )
    shown = os.read(screen, 4000).decode().replace("\x1b[?7l", "").replace("\x1b[?7h", "")
    os.close(screen), os.close(terminal)
    drawn = f"(<wipe>{LINE})+<wipe>"
    assert re.fullmatch(f"{drawn}x,y\r\n{drawn}", shown.replace("\r\x1b[K", "<wipe>"))
