"""From each stratum's effects to those of the tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ruv_sc._core.donors.strata import Components, Strata, Stratum
from ruv_sc._core.stages import Effects, Floats

_BLOCK = 2**21  # values of the genes' covariance matrices at a time


def join(strata: Strata, answers: Sequence[Effects], *, moderated: bool = True) -> Effects:
    """Return the effects of the tests. Their factors have one row for each sample.

    Variances are `moderated` if they lean on other genes in any way, a calibration included.
    """
    found = [s.sample_factors(a.factors) for s, a in zip(strata.each, answers, strict=True) if a.factors is not None]
    corrected = [_corrected(stratum, answer) for stratum, answer in zip(strata.each, answers, strict=True)]
    effects = corrected[0]
    if strata.components is not None:
        # Equation 7. A gene that is unlike the others is so in both strata, so those errors do not average out.
        effects = _combined(strata.components, strata.leaders, corrected, k=1 if moderated else 2)
    return replace(effects, factors=np.hstack(found) if found else None)


def _corrected(stratum: Stratum, effects: Effects) -> Effects:
    if stratum.correction is None:
        return effects
    return effects.widened(np.sqrt(stratum.correction), effects.f_stat / stratum.correction.mean(axis=0))


@dataclass(frozen=True)
class _Share:
    """What one stratum adds to the components and the tests."""

    effects: Effects
    own: np.ndarray  # the components that it estimates, which are its first contrasts
    tests: Floats  # tests × own
    weights: Floats  # own × p; f of equation 5
    rows: np.ndarray  # for each test, the contrast that speaks for it

    def add_up(self, values: Floats, power: int = 1) -> Floats:
        """Return each test's sum over the own components. Variances take the second `power` of the weights."""
        weights = self.weights.reshape(self.weights.shape + (1,) * (values.ndim - 2))
        return _product(self.tests**power, weights**power * values[: len(self.own)])


def _product(tests: Floats, values: Floats) -> Floats:
    """Return `tests @ values`, in which a missing value spoils only the tests that need it."""
    needed = np.abs(tests) > 1e-8 * np.abs(tests).max(initial=0)
    missing = np.tensordot(needed.astype(float), np.isnan(values), 1) > 0
    return np.where(missing, np.nan, np.tensordot(tests, np.nan_to_num(values), 1))


def _combined(components: Components, leaders: np.ndarray, answers: list[Effects], k: int) -> Effects:
    owns = [np.flatnonzero(shares) for shares in components.shares]
    df = np.array([answer.df[: len(own)].min(axis=0) for answer, own in zip(answers, owns, strict=True)])
    df = np.where(np.isnan(df), np.inf, df)  # of a variance that is missing too
    weights = _weights(components, answers, owns)
    # Meier (1953): weights that are themselves estimated add to the variance.
    doubt = 1 + 4 * weights.prod(axis=0) * (1 / df).sum(axis=0)

    shares, variances = [], []
    theta, theta_variances = np.zeros(weights.shape[1:]), np.zeros(weights.shape)
    for index, (answer, own) in enumerate(zip(answers, owns, strict=True)):
        part, variance = components.part(index)[:, own], answer.se[: len(own)] ** 2
        has_row = part.any(axis=1) & (len(own) > 1)
        rows = np.where(has_row, len(own) + np.cumsum(has_row) - 1, 0)
        share = _Share(answer, own, components.tests[:, own], weights[index, own], rows)
        in_tests = share.add_up(variance * doubt[own], power=2)
        # Factors correlate the components, and the stratum's own answer for its part of a test says by how much.
        in_tests[has_row] *= answer.se[len(own) :] ** 2 / _product(part[has_row] ** 2, variance)
        theta[own] += share.weights * answer.coef[: len(own)]
        theta_variances[index, own] = share.weights**2 * variance * doubt[own]
        shares.append(share)
        variances.append(in_tests)

    coef, variance = _product(components.tests, theta), np.sum(variances, axis=0)
    with np.errstate(divide="ignore"):  # equation 7
        test_df = 1 / ((variances / variance) ** k / df[:, None]).sum(axis=0)
    if len(components.term) == 1:
        f_stat, f_df = coef[0] ** 2 / variance[0], test_df[0]
    else:
        f_stat, f_df = _joint_test(components.term, theta, theta_variances, df, k)
    extra, diagnostics = _extra(shares, leaders), _diagnostics(shares, leaders)
    return Effects(coef, np.sqrt(variance), test_df, f_stat, f_df, extra=extra, diagnostics=diagnostics)


def _weights(components: Components, answers: list[Effects], owns: list[np.ndarray]) -> Floats:
    """Return equation 5, 2 × components × p: each gene weighs the strata by its own variances in them."""
    between, within = (
        shares[own] @ answer.se[: len(own)] ** 2 / len(own)
        for shares, answer, own in zip(components.shares, answers, owns, strict=True)
    )
    estimated = between / np.maximum(within, components.least_variance)
    ratio = np.maximum(np.nan_to_num(estimated, nan=1.0), components.least_ratio)
    precisions = components.shares[..., None] / np.array([ratio, np.ones(len(ratio))])[:, None]
    return precisions / precisions.sum(axis=0)


def _joint_test(term: Floats, theta: Floats, variances: Floats, df: Floats, k: int) -> tuple[Floats, Floats]:
    """Return Wald's statistic for the whole term, and equation 7 averaged over its directions."""
    k2, f_stat, f_df = len(term), np.full(theta.shape[1], np.nan), np.full(theta.shape[1], np.nan)
    term = np.linalg.qr(term.T)[0].T
    known = np.flatnonzero(np.isfinite(theta + variances.sum(axis=0)).all(axis=0))
    for genes in np.array_split(known, 1 + len(known) * term.size // _BLOCK):
        each = (term * variances[..., genes].transpose(0, 2, 1)[:, :, None]) @ term.T  # strata × genes × k2 × k2
        inverse, effect = np.linalg.inv(each.sum(axis=0)), (term @ theta[:, genes]).T
        f_stat[genes] = np.einsum("ga,gab,gb->g", effect, inverse, effect) / k2
        shares = np.linalg.matrix_power(inverse @ each, k)
        with np.errstate(divide="ignore"):
            f_df[genes] = k2 / (np.einsum("sgaa->sg", shares) / df[:, genes]).sum(axis=0)
    return f_stat, f_df


def _extra(shares: list[_Share], leaders: np.ndarray) -> dict[str, Floats]:
    """Return the further arrays. Draws and their errors add up as estimates do; the rest are the leading stratum's."""
    extra = {}
    for name in (name for name in shares[0].effects.extra if name in shares[1].effects.extra):
        values = [share.effects.extra[name] for share in shares]
        if name == "draws":
            count = min(draws.shape[-1] for draws in values)
            extra[name] = shares[0].add_up(values[0][..., :count]) + shares[1].add_up(values[1][..., :count])
        elif name == "mcse":
            extra[name] = np.sqrt(shares[0].add_up(values[0] ** 2, 2) + shares[1].add_up(values[1] ** 2, 2))
        else:
            extra[name] = np.array([values[s][shares[s].rows[test]] for test, s in enumerate(leaders)])
    return extra


def _diagnostics(shares: list[_Share], leaders: np.ndarray) -> dict[str, float | Floats]:
    def figure(name: str, test: int, share: _Share) -> float:
        value = np.asarray(share.effects.diagnostics.get(name, np.nan))
        return float(value[share.rows[test]] if value.ndim else value)

    names = dict.fromkeys(name for share in shares for name in share.effects.diagnostics)
    return {name: np.array([figure(name, test, shares[s]) for test, s in enumerate(leaders)]) for name in names}
