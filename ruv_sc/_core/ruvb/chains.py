"""Running the chains until the Monte Carlo error is small."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ruv_sc._core.jit import announce_compiling
from ruv_sc._core.linalg import column_squares
from ruv_sc._core.posterior import Posterior, variances
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.ruvb.diagnostics import (
    LEAST_DRAWS,
    R_HAT_LIMIT,
    fault,
    monte_carlo_variance,
    relative_error,
    split_r_hat,
)
from ruv_sc._core.ruvb.kernels import advance, in_blocks
from ruv_sc._core.ruvb.mixture import MixturePosterior
from ruv_sc._core.ruvb.model import Hyperparameters, Model, near_mode, start
from ruv_sc._core.stages import Floats
from ruv_sc._core.workers import checkpoint, in_threads, progress
from ruv_sc._errors import ConvergenceWarning, InputError, warn
from ruv_sc._memory import require_memory

_ERROR_GOAL = 0.03  # posterior SDs, for 95% of genes
_FIRST_GOAL = 0.015  # so short a run tells its own error only roughly
_MOST_DRAWS = 8192
_BATCHES = 16
_STATES = 512  # kept of all chains together, unless every draw is asked for
_WORK_PER_CALL = 1e8  # multiplications between two looks at Ctrl-C


@dataclass(frozen=True)
class Settings:
    n_draws: int | None
    burn_in: int
    n_chains: int
    keep_draws: bool
    hyper: Hyperparameters


@dataclass(frozen=True)
class Record:
    """What one run of one chain leaves, of the missing block and of the states that it passed."""

    sums: Floats  # batches × k2 × genes
    squares: Floats  # k2 × k2 × genes
    loadings: Floats  # states × rows × q
    phi: Floats  # states


class Chain:
    def __init__(self, model: Model, blocks: list[Floats], xi: Floats, seed: np.random.SeedSequence) -> None:
        self.model, self.blocks, rng = model, blocks, np.random.default_rng(seed)
        loadings, phi = start(model, xi, rng)
        zeta = (model.k2 + model.n3 + model.hyper.eta) / (column_squares(loadings) + model.hyper.eta * model.hyper.tau)
        top = np.vstack([loadings[: model.k2], np.zeros((model.q, model.q))])
        self.state = (loadings, top, zeta, np.array([phi]), rng.integers(2**64, size=1, dtype=np.uint64))

    def run(self, burn_in: int, n_draws: int, n_states: int, done: Callable[[int], object]) -> Record:
        model = self.model
        block = (model.k2, len(model.other_squares))
        record = (
            np.zeros((min(_BATCHES, n_draws // 2 * 2), *block)),
            np.zeros((model.k2, *block)),
            np.zeros((n_states, model.n_rows, model.q)),
            np.empty(n_states),
        )
        work = (len(model.control) + 300) * ((model.n_rows + 50) * (model.q + 1) + model.k2**2) + 10 * model.q**3
        stride = max(int(_WORK_PER_CALL / work), 1)
        for first in range(-burn_in, n_draws, stride):
            checkpoint()
            last = min(first + stride, n_draws)
            self._advance(record, (first, last, n_draws))
            done(last - first)
        return Record(*record)

    def _advance(self, record: tuple[Floats, Floats, Floats, Floats], steps: tuple[int, int, int]) -> None:
        model = self.model
        controls, others = zip(self.blocks, (model.control_squares, model.other_squares), strict=True)
        advance(controls, others, model.n3, tuple(model.hyper), model.variance_divisor, self.state, record, steps)

    def compile(self) -> None:
        """Run no iteration, so that Numba compiles in the calling thread, where Ctrl-C can stop it."""
        with announce_compiling("its sampler"):
            self._advance((np.empty((1, 1, 1)), np.empty((1, 1, 1)), np.empty((1, 1, 1)), np.empty(1)), (0, 0, 1))


def ruvb(data: Rotated, q: int, settings: Settings, rng: np.random.Generator, n_jobs: int) -> Posterior:
    n_draws, burn_in, discarded = settings.n_draws or LEAST_DRAWS, settings.burn_in, settings.burn_in
    _require_room(data, q, settings, n_draws)
    model = Model.of(data, q, settings.hyper)
    xi, blocks = near_mode(model), [in_blocks(model.controls), in_blocks(model.others)]
    seed = int(rng.integers(2**63))
    seeds = np.random.SeedSequence(seed).spawn(settings.n_chains)
    chains = in_threads(lambda s: Chain(model, blocks, xi, s), seeds, n_jobs if model.y3.size > 100_000 else 1)
    chains[0].compile()
    while True:
        records = _run(chains, burn_in, n_draws, settings.keep_draws, n_jobs)
        unwanted, cov, extra = _moments(records, n_draws, data.contrasts)
        error = relative_error(extra["ess"])
        if (
            settings.n_draws
            or error <= (_FIRST_GOAL if n_draws == LEAST_DRAWS else _ERROR_GOAL)
            or n_draws == _MOST_DRAWS
        ):
            break
        # What has been run becomes burn-in, since a large error may mean that the chains were still on their way.
        burn_in, discarded = 0, discarded + n_draws
        wanted = n_draws * np.clip(2 * (error / _ERROR_GOAL) ** 2, 4 if n_draws == LEAST_DRAWS else 2, 12)
        n_draws = min(_BATCHES * int(np.ceil(wanted / _BATCHES)), _MOST_DRAWS)
        _require_room(data, q, settings, n_draws)
    _warn_if_unsettled(extra["rhat"], extra["ess"], n_draws, settings.n_chains)

    y2 = data.y2[:, ~data.control]
    states = np.concatenate([r.loadings for r in records]), np.concatenate([r.phi for r in records])
    mixture = MixturePosterior(model, y2, *states, seed)
    diagnostics: dict[str, float | Floats] = {
        "n_draws": n_draws,
        "burn_in": discarded,
        "r_hat_max": extra["rhat"].max(axis=1),
        "ess_min": extra["ess"].min(axis=1),
        "mcse_over_sd": np.sqrt((1 / extra["ess"]).mean(axis=1)),
    }
    if settings.keep_draws:
        draws = (data.contrasts @ mixture.draws(1)).transpose(1, 2, 0)
        extra["draws"] = draws.reshape(*draws.shape[:2], settings.n_chains, n_draws)
    return Posterior(y2 - unwanted, cov, model.n3 - q, mixture, mixture.factors(unwanted), extra, diagnostics)


def _run(chains: list[Chain], burn_in: int, n_draws: int, keep_draws: bool, n_jobs: int) -> list[Record]:
    n_states = n_draws if keep_draws else min(n_draws, -(-_STATES // len(chains)))
    label = f"RUVB, {len(chains)} chains on {min(n_jobs, len(chains))} threads"
    with progress(len(chains) * (burn_in + n_draws), label) as done:
        return in_threads(lambda chain: chain.run(burn_in, n_draws, n_states, done), chains, n_jobs)


def _moments(records: list[Record], n_draws: int, contrasts: Floats) -> tuple[Floats, Floats, dict[str, Floats]]:
    """The missing block's mean and covariance, and each test's convergence figures."""
    sums, n = np.array([r.sums for r in records]), len(records) * n_draws
    mean = sums.sum(axis=(0, 1)) / n
    cov = sum(r.squares for r in records) / n - mean[:, None] * mean
    if not np.isfinite(cov).all():
        raise InputError("The sampler overflowed. Rescale the data, or bring the hyperparameters nearer to 1.")
    batches = sums.shape[1]
    sums /= np.diff(-(-np.arange(batches + 1) * n_draws // batches))[:, None, None]
    rows = []
    for contrast, variance in zip(contrasts, variances(cov, contrasts), strict=True):
        batch_means = np.einsum("a,cbag->cbg", contrast, sums)
        error = monte_carlo_variance(batch_means)
        # Without factors the mean is exact.
        ess = np.divide(variance, error, out=np.full(len(error), float(n)), where=error > 0)
        rows.append((np.sqrt(error), ess, split_r_hat(batch_means, variance)))
    return mean, cov, dict(zip(("mcse", "ess", "rhat"), np.array(rows).swapaxes(0, 1), strict=True))


def _warn_if_unsettled(r_hat: Floats, ess: Floats, n_draws: int, n_chains: int) -> None:
    if (found := fault(r_hat, ess, n_draws)) is None:
        return
    share = (r_hat > R_HAT_LIMIT).mean(axis=1).max()
    problem = {
        "disagreement": f"The chains disagree: R-hat is above {R_HAT_LIMIT} for {share:.0%} of the genes",
        "error": f"The Monte Carlo error is above {relative_error(ess):.2f} posterior SD for 5% of the genes",
        "short": "The chains are too short to tell whether they agree",
    }[found]
    warn(
        f"{problem}, after {n_chains} chains of {n_draws:,} draws. Raise n_draws and burn_in, or try another "
        "n_factors; pl.convergence shows the details.",
        ConvergenceWarning,
    )


def _require_room(data: Rotated, q: int, settings: Settings, n_draws: int) -> None:
    (n, p), k2, tests = data.y.shape, len(data.y2), len(data.contrasts)
    values = settings.n_chains * p * k2 * (3 * _BATCHES + 2 * k2) + 3 * _STATES * min(n, p + q + k2) * q
    require_memory(8 * values, f"Running {settings.n_chains:,} chains", "Use fewer chains, genes or levels.")
    if settings.keep_draws:
        kept = settings.n_chains * n_draws * (p * max(5 * k2, 4 * tests) + 3 * min(n, p + q + k2) * q)
        job = f"Keeping {settings.n_chains * n_draws:,} draws of {p:,} genes"
        require_memory(8 * (values + kept), job, "Lower n_draws, or leave keep_draws off: no summary needs it.")
