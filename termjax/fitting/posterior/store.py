"""A posterior on disk, in a folder of its own inside the fit's.

`posterior.json` and `draws.csv` are the result, and every later release reads them. `chains.npz` is the run so far,
which serves only to go on with it.
"""

import io
import json
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from termjax import disk
from termjax.errors import MALFORMED, InputError, refused_if_malformed
from termjax.estimation.record import Estimate, all_entries
from termjax.estimation.sampling.nuts import Trace
from termjax.estimation.sampling.record import Draws, Rival, Sampled, Settings
from termjax.fitting import folder, storage
from termjax.modelling.files import read_json
from termjax.reporting.export import as_text

FORMAT = 1
FOLDER, INDEX, TABLE, CHAINS = storage.POSTERIOR, "posterior.json", "draws.csv", "chains.npz"
_STATISTICS = "log_prior", "log_density", "divergent", "gradients", "energy"  # their columns end in __, as Stan's do
_AGAIN = "Draw it with termjax sample, or with Fit.sample(out=...)."


class Run(NamedTuple):
    """Chains as far as they have come, with their first metric, and the other peaks that the search found."""

    trace: Trace
    metric: np.ndarray
    rivals: list[Rival]


def estimates_digest(fit: Estimate) -> str:
    """It outlasts `Fit.extend`, which may change a held entry but no estimate."""
    entries = all_entries(fit)
    return disk.digest(repr([(name, float(entries[name])) for name in fit.free_names]).encode())


def require_room(place: Path) -> None:
    folder.require_room(place / FOLDER / INDEX, [TABLE])


def save_run(place: Path, fit: Estimate, settings: Settings, run: Run) -> None:
    about = json.dumps({"fit": estimates_digest(fit), "settings": settings, "rivals": run.rivals})
    np.savez(content := io.BytesIO(), about=about, metric=run.metric, **run.trace._asdict())
    (place / FOLDER).mkdir(parents=True, exist_ok=True)
    disk.write({place / FOLDER / CHAINS: content.getvalue()})


def saved_run(place: Path, fit: Estimate, settings: Settings) -> Run | None:
    """None unless there is one of this fit, with these settings."""
    try:
        with np.load(place / FOLDER / CHAINS) as saved:
            about, trace = json.loads(str(saved["about"])), Trace(*(saved[name] for name in Trace._fields))
            run = Run(trace, saved["metric"], [Rival(*rival) for rival in about["rivals"]])
        return run if (about["fit"], about["settings"]) == (estimates_digest(fit), list(settings)) else None
    except (OSError, EOFError, zipfile.BadZipFile, *MALFORMED):
        return None


def table_of(posterior: Sampled) -> pd.DataFrame:
    draws = posterior._draws
    index = pd.MultiIndex.from_product(list(map(range, draws.values.shape[:2])), names=["chain", "draw"])
    return pd.DataFrame(draws.pooled, index, pd.Index(posterior.free_names, name="parameter"), copy=True)


def save(posterior: Sampled, place: Path) -> None:
    """What was made from other draws goes with them."""
    draws, path = posterior._draws, place / FOLDER / INDEX
    table = table_of(posterior).rename(columns=as_text)
    table = table.assign(**{f"{name}__": 1 * getattr(draws, name).ravel() for name in _STATISTICS})
    content = table.to_csv(lineterminator="\n").encode()
    index = {
        "format": FORMAT,
        "fit": estimates_digest(posterior),
        "settings": draws.settings._asdict(),
        "sampled_to": draws.sampled_to.isoformat(),
        "priors": dict(zip(posterior.free_names, draws.priors, strict=True)),
        "widths": draws.widths,
        "rivals": draws.rivals,
        "notes": draws.notes,
    }
    stale = [place / FOLDER / name for name in storage.OF_POSTERIOR]
    is_same = (place / FOLDER / TABLE).is_file() and (place / FOLDER / TABLE).read_bytes() == content
    folder.write(path, json.loads(json.dumps(index)), {TABLE: content}, [] if is_same else stale)


def load(place: Path, fit: Estimate) -> Draws:
    if not (path := place / FOLDER / INDEX).is_file():
        raise InputError(f"{place} holds no finished posterior. {_AGAIN}")
    with refused_if_malformed(f"{path} is not as termjax writes it. {_AGAIN}"):
        index = read_json(path, _AGAIN)
        if index["format"] > FORMAT:
            raise InputError(f"{path} has format {index['format']}; this release reads {FORMAT}. Upgrade termjax.")
        if index["fit"] != estimates_digest(fit):
            raise InputError(f"The posterior in {place} is that of an earlier fit. {_AGAIN}")
        if (files := folder.read(path, index, _AGAIN)) is None:
            return load(place, fit)
        settings, size = Settings(**index["settings"]), len(fit.free_names)
        rows = np.loadtxt(io.BytesIO(files[TABLE]), delimiter=",", skiprows=1, encoding="utf-8")
        table = rows.reshape(settings.chains, -1, 2 + size + len(_STATISTICS))
        of = {name: table[..., 2 + size + place].copy() for place, name in enumerate(_STATISTICS)}
        return Draws(
            values=table[..., 2 : 2 + size].copy(),
            **of | {"divergent": of["divergent"] > 0, "gradients": of["gradients"].astype(int)},
            settings=settings,
            priors=[index["priors"][name] for name in fit.free_names],
            widths=index["widths"],
            rivals=[Rival(*rival) for rival in index["rivals"]],
            sampled_to=pd.Timestamp(index["sampled_to"]),
            notes=tuple(index["notes"]),
        )
