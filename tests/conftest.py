import importlib
import json
import os
import sys
import tempfile
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from lfcalib.cli.main import main
from support import Run

# With no platform set and no display, Qt aborts the whole process.
os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
# Tests must neither fill the user's cache nor find anything there.
_cache = tempfile.TemporaryDirectory()
os.environ["LFCALIB_CACHE"] = _cache.name
# With a worker on every core, the threads of matrix products would only wait for each other.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpool_limits(1)
with suppress(ImportError):
    importlib.import_module("PyQt5.QtWidgets")
    os.environ["PYTEST_QT_API"], pytest_plugins = "pyqt5", ["pytestqt.plugin"]
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail if a test skips, unless it is for another system")
    parser.addoption("--sweeps", action="store_true", help="run every case of the tests that are marked `sweep`")
    parser.addoption("--only-sweeps", action="store_true", help="run only the cases that a plain run leaves out")


def pytest_collection_modifyitems(config, items):
    seen, kept, left_out = Counter(), [], []
    for item in items:
        sweep, test = item.get_closest_marker("sweep"), (item.path, item.originalname)
        seen[test] += 1
        is_plain = sweep is None or seen[test] <= sweep.kwargs["always"]
        is_due = not is_plain if config.getoption("--only-sweeps") else is_plain or config.getoption("--sweeps")
        (kept if is_due else left_out).append(item)
    config.hook.pytest_deselected(items=left_out)
    # Those that share the two costly runs stay together, so that one worker alone makes them.
    items[:] = sorted(kept, key=lambda item: {"demo", "wrong_step"}.isdisjoint(item.fixturenames))


def pytest_sessionfinish(session):
    if session.config.getoption("--no-skips") and not hasattr(session.config, "workerinput"):
        terminal = session.config.pluginmanager.get_plugin("terminalreporter")
        skipped = terminal.stats.get("skipped", [])
        if names := [report.nodeid for report in skipped if "skipif" not in getattr(report, "keywords", ())]:
            terminal.write_line(f"\nThese must not skip: {', '.join(names)}", red=True)
            session.exitstatus = pytest.ExitCode.TESTS_FAILED


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    def is_refusal(self, *words, status=2):
        """One message that holds all the words, and no traceback."""
        assert self.status == status, self
        assert self.err.count("Error: ") == 1 and "Traceback" not in self.err, self.err
        assert all(word in self.err for word in words), self.err
        return True


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs `lfcalib ...` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, program=main):
        monkeypatch.setattr(sys, "argv", ["lfcalib", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending, warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            program()
        return Outcome(ending.value.code or 0, *capsys.readouterr())

    return call


def _finished(name):
    @pytest.fixture(scope="session")
    def fixture(tmp_path_factory):
        return Run(tmp_path_factory.mktemp("run"), name).calibrate()

    return fixture


# Finished runs, for tests that only read them.
small, demo, wrong_step = _finished(None), _finished("demo"), _finished("demo-wrong-step")
