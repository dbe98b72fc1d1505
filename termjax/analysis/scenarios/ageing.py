"""A book along the paths: what its contracts are still worth, and the cash that they have paid.

Cash earns the short rate. A riskless payment within a step is banked at its value when the step starts, and a floating
rate is set from that curve too, so that a discounted book is a martingale at any length of step. Defaults are drawn.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from termjax.analysis.origin import node_values
from termjax.analysis.scenarios.defaults import Defaults, between_steps, scales_of_rises
from termjax.analysis.scenarios.drawing import Block, Drawing
from termjax.compiling import lengthened
from termjax.errors import warn
from termjax.instruments.bond_weights import NODES
from termjax.instruments.flows import Source, Stream, horizon_for
from termjax.instruments.kinds import BOND, ISSUER_CURVES
from termjax.instruments.schedules import as_days
from termjax.pricing.flows import Terms, curve_of, curves_of
from termjax.pricing.shift import Shift

_VALUES_AT_ONCE = 2**22
_FALL, _MANY_PATHS = 0.005, 0.05  # of a hazard's integral below its maximum, and the share of paths that has it
_JUST_RESET = 4 / 365  # years. A step this soon after a reset still sets its rate
_LONGEST_PERIOD = 366  # days from a floating rate's fixing to its payment


class Weights(NamedTuple):
    """On one step's values at the nodes, by [..., reading × curve × node].

    Attributes:
        held: by source, the flows that remain; then how those move with each series' error.
        leaving: the riskless ones that are paid within the step.
        fixing, rolling: by pay day among those `pending`, the term and the overnight periods that begin within it.
        pending_prices: of one unit on each of those days.
    """

    held: dict[Source, np.ndarray]
    leaving: np.ndarray
    pending: slice
    fixing: np.ndarray
    rolling: np.ndarray
    pending_prices: np.ndarray


class Ageing:
    """`error_shifts` has, for each series with errors, the change in the curves that raises it alone by one.

    The `first` block is whole, however few paths are asked for. It is the sample for the scales of `defaults`.
    """

    def __init__(
        self, drawing: Drawing, flows: Mapping[Source, Stream], error_shifts: list[Shift], first: Block
    ) -> None:
        self.drawing, self.flows, self.error_shifts = drawing, flows, error_shifts
        self.day, self.times, self.curves = drawing.origin.day, drawing.clock.times, curves_of(flows)
        longest = max((stream.paid.max() - self.day) / source.year for source, stream in flows.items())
        self.terms, self.dates = drawing.origin.terms(horizon_for(longest)), as_days(drawing.clock.dates).astype(int)
        self.last_step = min(int(np.searchsorted(self.times, longest)), drawing.clock.steps)
        floating = [stream.paid for source, stream in flows.items() if source.is_floating]
        self.pay_days = np.unique(np.concatenate([np.zeros(0), *floating]))
        credit, risky = self.terms.credit, [source for source in flows if source.curve in ISSUER_CURVES]
        self.issuers = {source: credit.known_as(source.issuer or None) for source in risky if credit}
        self.scales = {issuer: self._scales(issuer, first) for issuer in sorted(set(self.issuers.values()))}
        self.weights = functools.lru_cache(maxsize=512)(self._weights)

    def _years(self, source: Source, days: np.ndarray) -> np.ndarray:
        return (days - self.day) / source.year

    def _ends(self, source: Source) -> np.ndarray:
        """For each step, the last day whose payments have been made. Its date and its years may be a day apart."""
        by_clock = self.day + self.times * source.year
        return by_clock if source.on_default else np.maximum(by_clock, self.dates)

    def _remaining(self, source: Source, step: int) -> np.ndarray:
        if step > self.drawing.clock.steps:
            return self._remaining(source, step - 1)
        if source.is_floating:
            return self._years(source, self.flows[source].fixed) >= self.times[step] - min(
                _JUST_RESET, self.times[1] / 4
            )
        return self.flows[source].paid > self._ends(source)[step]

    def _placed(self, source: Source, weights: Float[np.ndarray, "cases 2 nodes"]) -> np.ndarray:
        placed = np.zeros((len(weights), 2, len(self.curves), NODES))
        placed[:, :, self.curves.index(curve_of(source))] = weights
        return placed.reshape(len(weights), -1)

    def _with_errors(self, source: Source, parts: np.ndarray, years: np.ndarray) -> np.ndarray:
        changes = [parts]
        for shift in self.error_shifts:
            exponent, hazard = shift.on(*curve_of(source), years, self.terms.credit)
            changes.append(np.stack([hazard * parts[1], np.zeros(len(years))]) - exponent * parts)
        return np.array(changes)

    def _weights(self, step: int) -> Weights:
        now, ends = self.times[step], self._ends(Source())
        terms: Terms = self.terms._replace(shift=(self.terms.shift or Shift()).at(now))
        latest = ends[min(step + 1, len(ends) - 1)] + _LONGEST_PERIOD
        pending = slice(*np.searchsorted(self.pay_days, [ends[step], latest], side="right"))
        days, width = self.pay_days[pending], 2 * len(self.curves) * NODES
        held, leaving, (fixing, rolling) = {}, np.zeros(width), np.zeros((2, len(days), width))
        for source, stream in self.flows.items():
            remaining = self._remaining(source, step)
            years = self._years(source, stream.days[remaining]) - now
            parts, nodes = terms.parts(source, stream.amounts[remaining], years), terms.nodes(np.abs(years))
            nodes[years < 0] = 2 * terms.nodes(np.zeros(1)) - nodes[years < 0]  # the curve, continued back to the reset
            held[source] = self._placed(source, self._with_errors(source, parts, years) @ nodes)
            if source.curve in ISSUER_CURVES or not (goes := ~self._remaining(source, step + 1)[remaining]).any():
                continue
            each = self._placed(source, parts.T[goes, :, None] * nodes[goes, None])
            if not source.is_floating:
                leaving += each.sum(axis=0)
                continue
            # A period of a day or two may be due by the date of the step that sets it. It is then paid at once.
            paid = stream.paid[remaining][goes]
            leaving += each[paid <= ends[step]].sum(axis=0)
            later = paid > ends[step]
            target = rolling if source.reading == "rolled" else fixing
            np.add.at(target, np.searchsorted(days, paid[later]), each[later])
        years = self._years(Source(), days) - now
        units = terms.parts(Source(), np.ones(len(days)), years).T[..., None] * terms.nodes(years)[:, None]
        return Weights(held, leaving, pending, fixing, rolling, units[:, 0])

    def _at_nodes(self, states: np.ndarray) -> Iterator[np.ndarray]:
        """For each step until the book has run off, the values [path, reading × curve × node]."""
        size, pricing = self.drawing.size, self.drawing.origin.pricing.shifted(None)
        room = max(_VALUES_AT_ONCE // (2 * size * len(self.curves) * NODES), 1)
        room = 1 if self.drawing.effects else room  # each step then has curves of its own
        at_once, by_step = min(room, 2 ** self.last_step.bit_length()), lengthened(states, size).swapaxes(0, 1)
        for first in range(0, self.last_step + 1, at_once):
            some = by_step[first : min(first + at_once, self.last_step + 1)]
            values = node_values(
                pricing.later(self.times[first]), self.curves, self.terms.horizon, lengthened(some, at_once)
            )
            yield from np.asarray(values).reshape(at_once, size, -1)[: len(some), : len(states)]

    def _scales(self, issuer: str, first: Block) -> np.ndarray:
        integrals = self.drawing.hazard_in(first, self.drawing.issuers.index(issuer))
        if (integrals[:, -1] < integrals.max(axis=1) - _FALL).mean() > _MANY_PATHS:
            warn(
                f"The hazard of {issuer or 'the issuer'} is negative on many paths, where its contracts then grow in "
                "place of defaulting. The book's mean is right, but for its tails use the hazard model."
            )
        return scales_of_rises(integrals)

    def _defaults(self, block: Block) -> dict[Source, Defaults]:
        place = self.drawing.issuers.index
        by_issuer = {issuer: self.drawing.defaults(block, place(issuer), own) for issuer, own in self.scales.items()}
        return {source: by_issuer[issuer] for source, issuer in self.issuers.items()}

    def _paid_at_default(self, source: Source, block: Block, defaults: Defaults) -> Float[np.ndarray, "paths steps"]:
        """What each step pays, in the origin's money. A change in a survivor's scale is paid as if it were default."""
        stream, dt, rates = self.flows[source], self.times[1], block.integrals[..., 0]
        amounts, cash = stream.amounts * self.terms.at_default(source), np.zeros(rates.shape)
        hit = np.flatnonzero(np.isfinite(defaults.steps))
        when, at_end = defaults.steps[hit], defaults.scale(len(self.times) - 1)[hit]
        noon = np.floor(self.day + when * dt * source.year) + 0.5
        flow = np.searchsorted(stream.days, noon).clip(max=len(amounts) - 1)
        discount = np.exp(-between_steps(rates[hit], when))
        cash[hit, np.ceil(when).astype(int)] = amounts[flow] * (stream.days[flow] == noon) * at_end * discount
        usual = np.bincount(np.searchsorted(self._ends(source), stream.days), amounts) / (dt * source.year)
        for step in range(1, min(len(usual), len(self.times))):
            fall = defaults.scale(step - 1) - defaults.scale(step)
            cash[:, step] += usual[step] * fall * np.exp(-between_steps(rates, step - 0.5))
        return cash

    def _paid_unless_default(self, source: Source, block: Block, defaults: Defaults) -> np.ndarray:
        """The same for payments that are due. A recovery of market value covers those of the default's own step."""
        stream, rates, recovery = self.flows[source], block.integrals[..., 0], self._recovery(source)
        cash, steps = np.zeros(rates.shape), np.searchsorted(self._ends(source), stream.paid)
        for flow in np.flatnonzero(steps < len(self.times)):
            when, step = self._years(source, stream.days[flow]) / self.times[1], steps[flow]
            share = (1 - recovery) * defaults.held(min(when, step)) + recovery * defaults.held(step - 1)
            cash[:, step] += stream.amounts[flow] * share * np.exp(-between_steps(rates, when))
        return cash

    def _recovery(self, source: Source) -> float:
        """Of market value."""
        return 1 - float(self.terms.credit.loss) if source.curve == BOND and self.terms.credit else 0.0

    def values(self, block: Block, errors: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """By [path, step]: the contracts that remain, and the cash."""
        discount, defaults = np.exp(-block.integrals[..., 0]), self._defaults(block)
        held, banked = np.zeros(discount.shape), np.zeros((len(discount), len(self.times) + 1))
        for source, drawn in defaults.items():
            paid = self._paid_at_default if source.on_default else self._paid_unless_default
            banked[:, :-1] += paid(source, block, drawn)
        # By pay day: the floating payments that have been set, and in the origin's money those that are rolling.
        set_payments, rolled = np.zeros((2, len(discount), len(self.pay_days)))
        ends = np.append(self._ends(Source()), -np.inf)
        for step, values in enumerate(self._at_nodes(block.states)):
            weights, used = self.weights(step), slice(values.shape[1])
            for source, remaining in weights.held.items():
                worth = values @ remaining[:, used].T
                worth = worth[:, 0] if errors is None else worth[:, 0] + np.sum(worth[:, 1:] * errors[:, step], axis=1)
                share = defaults[source].held(step) if source in defaults else 1.0
                held[:, step] += share * worth
                if source.curve == BOND and step:
                    lost = defaults[source].held(step - 1) - share
                    banked[:, step] += self._recovery(source) * lost * worth * discount[:, step]
            pending, today = weights.pending, discount[:, step, None]
            prices = values[:, :NODES] @ weights.pending_prices.T
            held[:, step] += np.sum(set_payments[:, pending] * prices + rolled[:, pending] / today, axis=1)
            set_payments[:, pending] += values @ weights.fixing[:, used].T / prices
            rolled[:, pending] += values @ weights.rolling[:, used].T * today
            is_due = self.pay_days[pending] <= ends[step + 1]
            due = (set_payments[:, pending] * prices * today + rolled[:, pending]) @ is_due
            banked[:, step + 1] += due + values @ weights.leaving[used] * today[:, 0]
        return held, banked[:, :-1].cumsum(axis=1) / discount
