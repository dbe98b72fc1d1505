"""All that a model's author imports."""

from termjax.dynamics.law import Dynamics, Jumps
from termjax.modelling.model import MOST_FACTORS, Estimates, Model, count_of
from termjax.modelling.parameters import Range, parameter, setting
from termjax.modelling.sample import Sample
from termjax.pricing.loadings import Loading
from termjax.pricing.market import Market
from termjax.pricing.rates import CDS_RULES, Credit, TermRates
