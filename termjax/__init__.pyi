"""The public names. Editors and type checkers read this file, and so does the lazy import in `__init__.py`."""

from . import analysis as analysis, models as models, plot as plot
from .data.panel import Panel as Panel
from .data.readers.read import read_panel as read_panel
from .data.readers.terms import read_terms as read_terms
from .dynamics.moments import step_moments as step_moments
from .errors import InputError as InputError, TermjaxWarning as TermjaxWarning
from .filtering.kalman import (
    kalman_filter as kalman_filter,
    kalman_smoother as kalman_smoother,
)
from .filtering.recursions import Transition as Transition
from .fitting.backtest.backtest import backtest as backtest
from .fitting.backtest.result import Backtest as Backtest
from .fitting.batch.fit_many import Batch as Batch, fit_many as fit_many
from .fitting.batch.studies import (
    Study as Study,
    bootstrap as bootstrap,
    monte_carlo as monte_carlo,
    windows as windows,
)
from .fitting.credit.credit import credit as credit
from .fitting.credit.result import CreditRisk as CreditRisk, load_credit as load_credit
from .fitting.estimate import estimate as estimate
from .fitting.fit import fit as fit, prune_prices_of_risk as prune_prices_of_risk
from .fitting.fit_stages import fit_stages as fit_stages
from .fitting.likelihood import Likelihood as Likelihood
from .fitting.policy.policy import policy as policy
from .fitting.policy.result import PolicyPath as PolicyPath
from .fitting.posterior.result import Posterior as Posterior
from .fitting.premia.premia import premia as premia
from .fitting.premia.result import Premia as Premia
from .fitting.pure import loadings as loadings, loglik as loglik, price as price, simulate as simulate
from .fitting.result import Fit as Fit, load_fit as load_fit, load_posterior as load_posterior
from .fitting.scenarios import Scenarios as Scenarios
from .fitting.upfronts import cds_spread as cds_spread, cds_upfront as cds_upfront
from .instruments import CDS as CDS, Bond as Bond, Instrument as Instrument, Swap as Swap, Traits as Traits
from .modelling import (
    Credit as Credit,
    Dynamics as Dynamics,
    Jumps as Jumps,
    Loading as Loading,
    Market as Market,
    Model as Model,
    Range as Range,
    Sample as Sample,
    TermRates as TermRates,
    parameter as parameter,
    setting as setting,
)
from .models import load_model as load_model
from .pricing.solver import Solver as Solver
from .reporting.export import to_csv as to_csv, to_latex as to_latex

__version__: str
