"""What the credit models share whose rate factors can give way to a known curve."""

from termjax.modelling import Model
from termjax.modelling.parameters import FLAGS, choice


class OptionalRates(Model):
    """With `known_curve` it has no rate factors. A subclass then has the held `flat_rate`, as its last parameter."""

    known_curve: bool = choice(False, FLAGS, by_name=True, recent=True)

    @property
    def takes_curve(self) -> bool:  # type: ignore[override]
        return self.known_curve

    @property
    def prices_options(self) -> bool:  # type: ignore[override]
        return not self.known_curve
