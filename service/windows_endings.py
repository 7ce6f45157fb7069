"""The ways in which Windows ends a program: closing its console, logging off, shutting down.

Each ends the process once its handler has returned, or after about 5 s. So unlike a signal's
handler, these must not return until the safe values are written.
"""

import ctypes
import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

WINDOW_TITLE = "softsense"
_CONSOLE_ENDINGS = (2, 5, 6)  # CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT, CTRL_SHUTDOWN_EVENT
_ENDED_FIRST = 0x3FF  # the highest shutdown level that a program may ask for
_WM_ENDSESSION = 0x16
_WINDOW_PROCEDURE = -4  # GWLP_WNDPROC

log = logging.getLogger(__name__)
_jobs: list[Callable[[], object]] = []
_callbacks: list[object] = []  # Windows may call them for as long as the process lives
_installing = threading.Lock()


@contextmanager
def before_windows_ends_us(switch_off: Callable[[], object]) -> Iterator[None]:
    """Within the block, `switch_off` gets those seconds, in another thread. Elsewhere, nothing."""
    with _installing:
        if sys.platform == "win32" and not _callbacks:
            _watch_console()
            threading.Thread(target=_watch_session, daemon=True).start()
    _jobs.append(switch_off)
    try:
        yield
    finally:
        _jobs.remove(switch_off)


def _run_jobs() -> None:
    threads = [threading.Thread(target=job, daemon=True) for job in _jobs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


if sys.platform == "win32":
    from ctypes.wintypes import BOOL, DWORD, HWND, LPARAM, LPCWSTR, LPVOID, MSG, UINT, WPARAM

    def _watch_console() -> None:
        """The newest handler is called first, so install it after those of `signal`."""

        @ctypes.WINFUNCTYPE(BOOL, DWORD)
        def on_event(event: int) -> bool:
            if event in _CONSOLE_ENDINGS:
                _run_jobs()
            return False  # the next handler gets it too, as Ctrl-C must

        _callbacks.append(on_event)
        ctypes.WinDLL("kernel32").SetConsoleCtrlHandler(on_event, True)

    def _watch_session() -> None:
        """Once a program has loaded user32.dll, only a window of its own hears of a log-off."""
        # Before the launchers of a venv or a script, whose end would take this process along.
        ctypes.WinDLL("kernel32").SetProcessShutdownParameters(_ENDED_FIRST, 0)
        user32 = ctypes.WinDLL("user32", use_last_error=True)
        user32.CreateWindowExW.restype = HWND
        user32.CreateWindowExW.argtypes = [
            *(DWORD, LPCWSTR, LPCWSTR, DWORD),  # extended style, class, title, style
            *[ctypes.c_int] * 4,  # place and size
            *[LPVOID] * 4,  # parent, menu, module, data
        ]
        user32.DefWindowProcW.restype = LPARAM
        user32.DefWindowProcW.argtypes = [HWND, UINT, WPARAM, LPARAM]
        user32.SetWindowLongPtrW.argtypes = [HWND, ctypes.c_int, LPVOID]

        @ctypes.WINFUNCTYPE(LPARAM, HWND, UINT, WPARAM, LPARAM)
        def on_message(window: int, message: int, first: int, second: int) -> int:
            was_not_cancelled = bool(first)
            if message == _WM_ENDSESSION and was_not_cancelled:
                _run_jobs()
            return int(user32.DefWindowProcW(window, message, first, second))

        _callbacks.append(on_message)
        # It is never shown. A message-only window would not do, as that gets no broadcast.
        window = user32.CreateWindowExW(0, "STATIC", WINDOW_TITLE, 0, 0, 0, 0, 0, *[None] * 4)
        if not window:
            cause = ctypes.WinError(ctypes.get_last_error())
            log.warning("logging off will write no safe values, as no window opens: %s", cause)
            return
        user32.SetWindowLongPtrW(window, _WINDOW_PROCEDURE, on_message)
        message = MSG()
        while user32.GetMessageW(ctypes.byref(message), None, 0, 0) > 0:
            user32.DispatchMessageW(ctypes.byref(message))
