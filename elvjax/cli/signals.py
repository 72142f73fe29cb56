"""Stopping the command at once on Ctrl-C and SIGTERM."""

import contextlib
import os
import signal
import socket
import threading

from elvjax.cli.console import discard_output
from elvjax.io import writing

_ERASE_LINE_AND_SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"


def exit_on_signals() -> None:
    """From now on, end the process on SIGINT and SIGTERM, with 128 plus the signal as its status.

    Python runs a handler only when the main thread comes back from XLA, and an ordinary exit then
    waits for the other threads and processes. So a thread of our own hears the signal, and exits.
    """
    hearing, telling = socket.socketpair()
    telling.setblocking(False)
    signal.set_wakeup_fd(telling.detach())
    for number in (signal.SIGINT, signal.SIGTERM):
        # A shell's background job is started deaf to Ctrl-C, and stays so.
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    threading.Thread(target=_exit_when_told, args=(hearing,), daemon=True).start()


def _exit_when_told(hearing: socket.socket) -> None:
    (number,) = hearing.recv(1)
    with contextlib.suppress(OSError):
        if os.isatty(2):  # the progress bar hides the cursor, and must not be drawn again
            terminal = os.dup(2)
            discard_output(2)
            os.write(terminal, _ERASE_LINE_AND_SHOW_CURSOR)
    writing.IN_PROGRESS.acquire()
    os._exit(128 + number)
