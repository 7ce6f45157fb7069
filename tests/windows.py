"""What Windows does to the processes of a console or a session that ends, done to a test's own."""

import ctypes
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil

CTRL_BREAK, CTRL_CLOSE = 1, 2
_WM_QUERYENDSESSION, _WM_ENDSESSION = 0x11, 0x16
_ALL_ACCESS = 0x1F_FFFF
_PATIENCE = 60_000  # ms; Windows has 5000, but a test must not depend on the computer's speed

if sys.platform == "win32":
    from ctypes.wintypes import BOOL, DWORD, HANDLE, HWND, LPARAM

    _kernel, _user = ctypes.WinDLL("kernel32"), ctypes.WinDLL("user32")
    _kernel.OpenProcess.restype = _kernel.CreateRemoteThread.restype = HANDLE


def family_of(pid):
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        return [parent, *parent.children(recursive=True)]
    return []


def send_console_event(process, event):
    """As the console does: on a new thread in the process. Returns once its handlers have."""
    handle = HANDLE(_kernel.OpenProcess(_ALL_ACCESS, False, process.pid))
    routine = ctypes.WinDLL("kernelbase").CtrlRoutine
    thread = HANDLE(_kernel.CreateRemoteThread(handle, None, 0, routine, event, 0, None))
    _kernel.WaitForSingleObject(thread, _PATIENCE)
    for each in (thread, handle):
        _kernel.CloseHandle(each)


def windows_of(process):
    found = []

    @ctypes.WINFUNCTYPE(BOOL, HWND, LPARAM)
    def note(window, _):
        owner = DWORD()
        _user.GetWindowThreadProcessId(HWND(window), ctypes.byref(owner))
        if owner.value == process.pid:
            found.append(HWND(window))
        return True

    _user.EnumWindows(note, 0)
    return found


def end_session(process, cancelled=False):
    for window in windows_of(process):
        _user.SendMessageW(window, _WM_QUERYENDSESSION, 0, 0)
        _user.SendMessageW(window, _WM_ENDSESSION, int(not cancelled), 0)


def end(processes, warning=lambda process: None):
    """Each is killed as soon as it has dealt with the warning."""

    def warn_and_kill(process):
        warning(process)
        with suppress(psutil.Error):
            process.kill()

    with ThreadPoolExecutor() as all_at_once:
        list(all_at_once.map(warn_and_kill, processes))
    psutil.wait_procs(processes, 60)
