"""All that a model's author imports."""

from termjax.dynamics.law import Dynamics, Jumps
from termjax.modelling.model import Model
from termjax.modelling.parameters import Range, parameter, setting
from termjax.modelling.sample import Sample
from termjax.pricing.market import Market
from termjax.pricing.measurement import Loading
from termjax.pricing.rates import Credit, TermRates
