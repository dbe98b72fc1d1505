"""A posterior as plain text."""

import pandas as pd

from termjax.analysis.checks import checks
from termjax.analysis.economics import economics
from termjax.analysis.inference import estimates
from termjax.analysis.posterior.diagnostics import diagnostics, mixing
from termjax.errors import counted
from termjax.estimation.record import Estimate
from termjax.estimation.sampling.density import FREEDOM
from termjax.estimation.sampling.record import Sampled
from termjax.reporting import summary as of_fit

ECONOMICS = "In economic terms: posterior medians, with 95% intervals"
PRIORS = (
    f"Priors, where t has {FREEDOM} degrees of freedom. If they counted twice, a mean would move by prior_shift "
    "standard deviations.\nprior_weight is the share of its precision that they supply"
)
_OF_PRIORS = ["prior_shift", "prior_weight", "prior"]


def facts(posterior: Estimate) -> dict[str, str]:
    """How the chains did, and then what was sampled. A fit has its own."""
    if not isinstance(posterior, Sampled):
        return of_fit.facts(posterior)
    table, draws, about = mixing(posterior), posterior._draws, of_fit.facts(posterior.fit)
    about["Method"] = about["Method"].rpartition(", ")[0]  # which named the standard errors
    return {
        "Chains": f"{counted(draws.settings.chains, 'chain')} of {draws.values.shape[1]:,} draws by NUTS, after "
        f"{draws.settings.warmup:,} of warm-up, with {draws.gradients.mean():.0f} gradients a draw",
        "R-hat": f"at most {table.r_hat.max():.3f}, for {table.r_hat.idxmax()}",
        "Effective": f"at least {table.ess.min():,.0f} draws, for {table.ess.idxmin()}",
        "Divergences": f"{draws.divergent.sum()} of {draws.divergent.size:,}",
        **{name: text for name, text in about.items() if name not in ("Log-likelihood", "Status")},
    }


def prior_table(posterior: Sampled) -> pd.DataFrame:
    """Each parameter's, and then any on a function of them."""
    others = {
        name: f"normal({prior['mean']:.4g}, {prior['deviation']:.4g})"
        for name, prior in posterior.priors.items()
        if name not in posterior.free_names
    }
    table = diagnostics(posterior)[_OF_PRIORS]
    table = table.reindex([*table.index, *others])
    return table.assign(prior=table.prior.fillna(pd.Series(others, dtype=object)))


def summary(posterior: Sampled) -> str:
    parameters = estimates(posterior).rename(columns={"estimate": "mean", "std_error": "std"})
    parameters = parameters[["mean", "std", "lower", "upper"]].join(mixing(posterior)[["ess", "r_hat"]], how="right")
    formats = dict.fromkeys(("estimate", "mean", "lower", "upper"), ".4g") | dict.fromkeys(_OF_PRIORS[:2], "z.2f")
    formats |= {"std": ".3g", "ess": ".0f", "r_hat": ".3f"}
    tables = {"With 95% intervals": parameters, ECONOMICS: economics(posterior), PRIORS: prior_table(posterior)}
    texts = [f"{title}\n{of_fit.text_table(table, formats)}" for title, table in tables.items()]
    return of_fit.framed(checks(posterior), facts(posterior), texts, posterior.notes)
