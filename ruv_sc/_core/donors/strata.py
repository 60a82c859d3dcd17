"""Which of the two strata know about the term, and each one's data as an ordinary problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import linalg

from ruv_sc._core.donors.means import DonorRows, Donors, WithinRotation, residual_df, typical_ratio, within_squares
from ruv_sc._core.inference.moderation import floored, moderate
from ruv_sc._core.linalg import column_squares, span, without
from ruv_sc._core.rotation import Rotated, Rotation, rotate
from ruv_sc._core.stages import Floats, Mask
from ruv_sc._errors import DesignError, Notice

T = TypeVar("T")

BETWEEN, WITHIN = "between donors", "within donors"

_WORTH_A_FIT = 0.05  # a smaller share of the information would shorten a standard error by under 2.5%
_NOTHING = 1e-10  # of a share, or of a contrast's variance, is rounding error
_ENOUGH_DF = 3  # with fewer, a stratum's own variance is too poorly known to weigh it by


@dataclass(frozen=True)
class Stratum:
    """One ordinary problem. Without donors it is the only one."""

    data: Rotated
    name: str = ""
    to_samples: Callable[[Floats], Floats] | None = None  # from the rows before the rotation, if they are not samples
    from_samples: Callable[[Floats], Floats] | None = None  # the other way
    correction: Floats | None = None  # contrasts × p; equation 6: each test's variance over that of the residual rows

    def rotated(self, columns: Floats) -> Floats:
        """Return columns that have one row for each sample as the estimators would see them: Y2's rows above Y3's."""
        return self.data.rotation.rotate(columns if self.from_samples is None else self.from_samples(columns))

    def sample_factors(self, factors: Floats) -> Floats:
        """Return one row for each sample, from Z2 above Z3."""
        rows = self.data.rotation.unrotate(factors)
        return rows if self.to_samples is None else self.to_samples(rows)


@dataclass(frozen=True)
class Components:
    """Equation 4: combinations θ of the tested coefficients whose estimates are uncorrelated in both strata.

    A stratum's contrasts are first its own components, and then, if those are several, its `part` of each test that
    has one.
    """

    shares: Floats  # 2 × components; of the information at the typical gene, between and within. 0 where not fitted
    tests: Floats  # tests × components
    term: Floats  # the term's coefficients × components
    least_ratio: float  # of a row's variance between donors to that within, which it has where τ² is 0
    least_variance: Floats | float = 0.0  # p; the variance within donors that counting noise alone gives each gene

    def part(self, stratum: int) -> Floats:
        """Return what the stratum adds to each test at the typical gene, tests × components."""
        part = self.tests * self.shares[stratum] / self.shares.sum(axis=0)
        return part * (part**2 > _NOTHING * (self.tests**2).sum(axis=1, keepdims=True))

    def contrasts(self, stratum: int) -> Floats:
        own = self.shares[stratum] > 0
        part = self.part(stratum)[:, own]
        return np.vstack([np.eye(own.sum()), part[part.any(axis=1) & (own.sum() > 1)]])


@dataclass(frozen=True)
class Strata:
    """One stratum with the tests as its contrasts, or the one between donors and the one within, with `components`."""

    each: tuple[Stratum, ...]
    components: Components | None = None

    @property
    def term_df(self) -> int:
        return len(self.each[0].data.y2 if self.components is None else self.components.term)

    @property
    def leader(self) -> int:
        """The stratum that knows most about the tests."""
        return int(np.bincount(self.leaders).argmax())

    @property
    def leaders(self) -> np.ndarray:
        """The stratum that holds most of each test's variance at the typical gene."""
        if self.components is None:
            return np.zeros(len(self.each[0].data.contrasts), int)
        return (self.components.shares @ self.components.tests.T**2).argmax(axis=0)

    def of_test(self, test: int) -> Rotated:
        """Return the leading stratum's data, with one contrast: what that stratum can tell of this test."""
        return self._of_tests(self.leaders[test], [test])

    def each_test(self, work: Callable[[Rotated, int], list[T]]) -> list[T]:
        """Return each test's answer from `work`, which gets the tests that one stratum leads, and that stratum."""
        answers: dict[int, T] = {}
        for stratum in np.unique(self.leaders):
            tests = np.flatnonzero(self.leaders == stratum).tolist()
            answers |= zip(tests, work(self._of_tests(stratum, tests), stratum), strict=True)
        return [answers[test] for test in range(len(answers))]

    def _of_tests(self, stratum: int, tests: list[int]) -> Rotated:
        data = self.each[stratum].data
        if self.components is None:
            return replace(data, contrasts=data.contrasts[tests])
        shares = self.components.shares[stratum]
        # A component that the stratum hardly knows would add only noise.
        known = self.components.tests[tests] * shares / shares.max()
        return replace(data, contrasts=known[:, shares > 0] @ data.contrasts[: np.count_nonzero(shares)])


def split(
    y: Floats, x: Floats, k2: int, contrasts: Floats, control: Mask, donors: Donors, containing: Mask | None = None
) -> Strata:
    """Return the strata of a design whose last `k2` columns are tested. `y` is overwritten.

    `containing` marks the nuisance columns of interactions with the tested term.
    """
    within = within_squares(donors, x, y)
    ratio = typical_ratio(donors, x, y, within)
    plan = _Plan.of(donors, x[:, :-k2], x[:, -k2:], ratio)
    if containing is not None and containing.any() and not plan.homes[1].all():
        # The disease's effect at one visit is its mean effect, between donors, and an interaction, within them.
        wider = _Plan.of(donors, x[:, :-k2][:, ~containing], np.c_[x[:, :-k2][:, containing], x[:, -k2:]], ratio)
        plan = wider if wider.homes.any(axis=0).all() and wider.homes.any(axis=1).all() else plan
    _require_df(plan, len(donors.totals))
    df_within = residual_df(donors, x)[1]
    mean = donors.weights / donors.totals[donors.codes] @ y / len(donors.totals)  # each donor counts once

    def between(nuisance: Floats, tested: Floats, own: Floats) -> tuple[Stratum, float]:
        rows = DonorRows.of(donors, nuisance, ratio)
        return _between(rows, y, tested, own, control, mean, within / max(df_within, 1), df_within, ratio)

    if not plan.homes[1].any():
        return Strata((between(plan.nuisance, plan.tested, contrasts)[0],))
    if not plan.homes[0].any():
        return Strata((_within(donors, y, plan.nuisance, plan.tested, contrasts, control),))

    columns, term = plan.tested @ plan.basis, plan.basis[-k2:]
    components = Components(plan.shares * plan.homes, contrasts @ term, term, least_ratio=0.0)
    # A component that a stratum does not estimate is a nuisance to it.
    designs = [(np.c_[plan.nuisance, columns[:, ~own]], columns[:, own]) for own in plan.homes]
    upper, least_ratio = between(*designs[0], components.contrasts(0))
    lower = _within(donors, y, *designs[1], components.contrasts(1), control)
    return Strata((upper, lower), replace(components, least_ratio=least_ratio))


def require_df(donors: Donors, x: Floats, k2: int) -> None:
    """Refuse a design that leaves no residual degrees of freedom where the term needs them, whatever the data."""
    _require_df(_Plan.of(donors, x[:, :-k2], x[:, -k2:], ratio=1.0), len(donors.totals))


@dataclass(frozen=True)
class _Plan:
    nuisance: Floats
    tested: Floats
    basis: Floats  # the tested coefficients are `basis @ θ`
    shares: Floats  # 2 × components
    homes: Mask  # 2 × components; where each is estimated

    @classmethod
    def of(cls, donors: Donors, nuisance: Floats, tested: Floats, ratio: float) -> "_Plan":
        rows = DonorRows.of(donors, nuisance, ratio)
        upper = without(np.linalg.qr(rows.rows(rows.remaining))[0], rows.rows(tested))
        lower = without(rows.inside, donors.deviations(tested))
        q, r = np.linalg.qr(np.vstack([upper, lower]))
        between, turn = np.linalg.eigh(q[: len(upper)].T @ q[: len(upper)])
        shares = np.clip([between, 1 - between], 0, 1)
        free_rows, df_within = len(upper) - rows.remaining.shape[1], residual_df(donors, np.c_[nuisance, tested])[1]
        return cls(nuisance, tested, linalg.solve_triangular(r, turn), shares, _homes(shares, free_rows, df_within))


def _homes(shares: Floats, free_rows: int, df_within: int) -> Mask:
    """Return where each component is estimated: in each stratum that knows enough of it and has residuals.

    `free_rows` are the donors that the nuisance columns leave. Each component estimated between them takes one more.
    """
    homes = shares > _WORTH_A_FIT
    df = np.array([free_rows - homes[0].sum(), df_within])
    for poor in np.argsort(df):
        other = 1 - poor
        dispensable = df[poor] < _ENOUGH_DF and df[other] > df[poor] and (shares[other] >= 0.5).all()
        if df[poor] < 1 or dispensable:
            homes[poor], homes[other] = False, shares[other] > _NOTHING
            break
    return homes & np.array([[free_rows > homes[0].sum()], [df_within > 0]])


def _require_df(plan: _Plan, n_donors: int) -> None:
    homeless = ~plan.homes.any(axis=0)
    if not homeless.any():
        return
    if plan.shares[0, homeless].max() > 0.5:
        raise DesignError(
            f"The term is compared between donors, and the design leaves the {n_donors} donors no residual degrees of "
            "freedom. More samples of the same donors cannot make up for that.",
            "Add donors, or drop terms that differ between donors.",
            notice=Notice("no-df-between-donors"),
        )
    raise DesignError(
        "The term is compared within donors, and the design leaves no residual degrees of freedom there.",
        "Add donors with several samples, or drop terms that differ within donors.",
    )


def _within(donors: Donors, y: Floats, nuisance: Floats, tested: Floats, contrasts: Floats, control: Mask) -> Stratum:
    """Return the fit with donors as fixed effects."""
    varying = span(donors.deviations(nuisance)) / np.sqrt(donors.weights)[:, None]
    rotation = WithinRotation.beside(donors, np.c_[varying, tested], tested.shape[1])
    return Stratum(rotate(y, rotation, control, contrasts), WITHIN)


def _between(
    rows: DonorRows,
    y: Floats,
    tested: Floats,
    contrasts: Floats,
    control: Mask,
    mean: Floats,
    within: Floats,
    df_within: int,
    ratio: float,
) -> tuple[Stratum, float]:
    """Return a stratum with one row for each donor, so that shuffles move whole donors, and `least_ratio`."""
    # The rotation weighs the rows itself, with weights of mean 1. So they keep the units of y, which priors rely on.
    root, mean_precision = rows.root_precision[:, None], np.mean(rows.root_precision**2)
    x = rows.rows(np.c_[rows.remaining, tested])
    rotation = Rotation.of(x / root, tested.shape[1], rows.root_precision**2)
    data = replace(rotate(rows.rows(y) / root, rotation, control, contrasts), mean=mean)

    df = len(data.y3)
    in_residuals = (rows.total_donor_variance() - rows.donor_variance(np.linalg.qr(x)[0]).sum()) / df
    unit = data.contrasts / np.linalg.norm(data.contrasts, axis=1, keepdims=True)
    directions = rotation.unrotate(np.vstack([unit.T, np.zeros((df, len(unit)))]))
    in_tests = rows.donor_variance(rotation.root_weights[:, None] * directions)
    s, least_ratio = (in_tests / in_residuals)[:, None], 1 - ratio * in_residuals
    correction = None
    if df_within and not np.allclose(s, 1, rtol=0, atol=_NOTHING):
        # Equation 6. In an unbalanced design a test holds s times as much of τ² as a residual row does.
        between = mean_precision * floored(moderate(column_squares(data.y3) / df, df)[0])
        correction = s + (1 - s) * np.minimum(moderate(within, df_within)[0] / between, 1 / least_ratio)
    stratum = Stratum(data, BETWEEN, lambda z: rows.samples(root * z), lambda a: rows.rows(a) / root, correction)
    return stratum, least_ratio
