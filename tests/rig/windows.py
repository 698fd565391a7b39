"""As much of Windows as Linux can play: no POSIX names, and files that are not UTF-8 unless asked to be."""

from pathlib import Path

# The standard library and joblib choose by the real platform, so only toof's own code goes without.
_TAKE_AWAY = """
import builtins, importlib, os, signal, sys, types, warnings

LACKS = {
    "signal": "SIGHUP SIGKILL SIGCONT SIGSTOP SIGALRM SIGPIPE SIGUSR1 SIGCHLD alarm pause pthread_kill",
    "os": "fork killpg getuid setpgid setsid wait4 sched_getaffinity mkfifo uname register_at_fork WNOHANG",
}
POORER = {name: types.ModuleType(name) for name in LACKS}
for name, module in POORER.items():
    vars(module).update({k: v for k, v in vars(sys.modules[name]).items() if k not in LACKS[name].split()})


def without_posix(load):
    def load_for(name, *more, **options):
        caller = sys._getframe().f_back
        if caller and caller.f_globals.get("__name__", "").startswith("toof"):
            if name in ("fcntl", "resource", "pwd", "termios"):
                raise ModuleNotFoundError(f"No module named {name!r}")
            if name in POORER:
                return POORER[name]
        return load(name, *more, **options)

    return load_for


builtins.__import__, importlib.import_module = map(without_posix, (builtins.__import__, importlib.import_module))
warnings.filterwarnings("error", category=EncodingWarning, module="toof")
for stream in (sys.stdout, sys.stderr):
    stream.reconfigure(encoding="cp1252")
"""


def like_windows(folder):
    """The environment of such a process."""
    Path(folder, "windows").mkdir()
    Path(folder, "windows", "sitecustomize.py").write_text(_TAKE_AWAY)
    return {"PYTHONPATH": str(Path(folder, "windows")), "PYTHONWARNDEFAULTENCODING": "1"}
