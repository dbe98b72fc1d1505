"""What a user waits for, over the time that it takes to import JAX: fits, a report and an update; and the guides.

Each of the former is the least of a few runs, which take turns with the floor's so as to share any disturbance.
"""

import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from scripts.benchmarks import guides
from scripts.benchmarks.command import FLOOR, measured
from scripts.benchmarks.harness import Row, data_file, swap_panel

REPEATS = 3
FIT = "tj.fit(tj.models.Cascade(), {}, dt=1 / 252, initial='stationary')"
SCRIPT = f"import sys, termjax as tj; panel = tj.read_panel(sys.argv[1], units='decimal'); {FIT.format('panel')}"
ONE_PROCESS = f"""
import json, sys, time, jax, termjax as tj
panel, compiled = tj.read_panel(sys.argv[1], units="decimal"), []
def timed(days):
    start = time.perf_counter()
    {FIT.format("panel.select(end=panel.dates[days])")}
    return time.perf_counter() - start
timed(-{REPEATS + 1})
longer, repeated = map(min, zip(*((timed(days), timed(days)) for days in range(-{REPEATS}, 0))))

def price(name):
    start = time.perf_counter()
    tj.price(model, name, [0.01, 0.03, 0.05])
    return time.perf_counter() - start
model = tj.models.Cascade.published("rates")
first = price("swap_5Y")
listen = jax.monitoring.register_event_duration_secs_listener
listen(lambda event, *_, **__: compiled.append("backend_compile" in event))
print(json.dumps([longer, repeated, price("swap_7Y"), first, sum(compiled)]))
"""


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        frame, cache, out = swap_panel().to_frame(), Path(folder, "cache"), f"{folder}/out"
        frame.iloc[:-1].to_csv(yesterday := f"{folder}/yesterday.csv")
        frame.to_csv(today := f"{folder}/today.csv")
        fit = ["-m", "termjax", "fit", "cascade", "--units=decimal", "--dt=1/252", "--initial=stationary", "--out", out]
        report = ["-m", "termjax", "report", out]
        update = ["-m", "termjax", "update", out, today, "--out", f"{folder}/updated"]
        steps = [
            (FLOOR, ["-c", FLOOR]),
            ("the command, with an empty cache", [*fit, yesterday]),
            ("the command again, on a panel one day longer", [*fit, today]),
            (FLOOR, ["-c", FLOOR]),
            ("a new Python process after the command's first run", ["-c", SCRIPT, today]),
            ("termjax report, first run", report),
            ("termjax report, second run", report),
            ("", [*fit, yesterday]),
            ("termjax update by one date", update),
        ]
        times: dict[str, list[float]] = {what: [] for what, _ in steps}
        for _ in range(REPEATS):
            shutil.rmtree(cache, ignore_errors=True)
            for what, arguments in steps:
                times[what].append(measured(arguments, TERMJAX_CACHE=str(cache)).seconds)
        floor = min(times.pop(FLOOR))
        yield from (Row(what, min(own), floor, "s", FLOOR, cost=True) for what, own in times.items() if what)

        printed = measured(["-c", ONE_PROCESS, today], TERMJAX_CACHE="0").printed
        longer, repeated, other, first, compilations = json.loads(printed[-1])
        yield Row("in one process, a fit one day longer", longer, repeated, "s", "the same fit again", cost=True)
        yield Row(
            f"price of swap_7Y, with {compilations} compilations", other, first, "s", "swap_5Y before it", cost=True
        )
    if data_file(""):
        yield from guides.run()
