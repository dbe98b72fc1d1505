"""How long each test takes, which decides the order of the files and which tests are marked `longest`.

`scripts/test --all --record-durations` writes `durations.json` again. Run it with an empty compilation cache.
"""

import collections
import json
from pathlib import Path

import pytest

RECORD = Path(__file__).with_name("durations.json")
LISTED, LONGEST = 1.0, 3.0  # seconds
_SEEN = collections.Counter()


def pytest_addoption(parser):
    parser.addoption("--record-durations", action="store_true", help="write the durations to tests/durations.json")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker ends the run alone on one."""
    seconds, by_file = json.loads(RECORD.read_text()), collections.Counter()
    for item in items:
        by_file[item.path] += seconds.get(item.nodeid, 0.0)
        if seconds.get(item.nodeid, 0.0) >= LONGEST:
            item.add_marker(pytest.mark.longest)
    items.sort(key=lambda item: -by_file[item.path])


def pytest_runtest_logreport(report):
    """A shared fixture's time counts for no test, since leaving that one out would only pass it to the next."""
    _SEEN[report.nodeid] += report.duration * (report.when == "call")


def pytest_sessionfinish(session):
    if session.config.getoption("record_durations") and not hasattr(session.config, "workerinput"):
        seconds = json.loads(RECORD.read_text()) | _SEEN
        kept = {
            test: round(took)
            for test, took in sorted(seconds.items())
            if took >= LISTED and (session.config.rootpath / test.partition("::")[0]).exists()
        }
        RECORD.write_text(json.dumps(kept, indent=0) + "\n")
