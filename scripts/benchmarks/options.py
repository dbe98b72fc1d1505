"""The fit of stochastic volatility to ten years of weekly swaptions, beside a cascade's. Neither has a cache."""

import tempfile
from collections.abc import Iterator

from scripts.benchmarks.command import measured
from scripts.benchmarks.harness import Row, data_file, swap_panel

_CASCADE = "termjax fit cascade"


def run() -> Iterator[Row]:
    if (quotes := data_file("options/usd_libor_swaptions_weekly.csv")) is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        swap_panel().to_frame().to_csv(swaps := f"{folder}/swaps.csv")
        fit, out = ["-m", "termjax", "fit"], f"{folder}/out"
        cascade = [*fit, "cascade", swaps, "--units=decimal", "--dt=1/252", "--initial=stationary", "--out", out]
        peer = min(measured(cascade) for _ in range(3))
        window = ["--units=percent", "--conventions=usd-swap", "--from=2005-06"]
        ours = measured([*fit, "stochastic-volatility", str(quotes), *window, "--out", out])
        report = measured(["-m", "termjax", "report", out])
    what = "termjax fit stochastic-volatility, 540 weeks of 15 rates and 12 swaptions"
    yield Row(what, ours.seconds, peer.seconds, "s", _CASCADE, cost=True)
    yield Row("its peak memory", ours.gigabytes, peer.gigabytes, "GB", _CASCADE, cost=True)
    yield Row("its report", report.seconds, peer.seconds, "s", _CASCADE, cost=True)
