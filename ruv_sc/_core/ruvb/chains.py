"""Running the chains until the Monte Carlo error is small."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ruv_sc._core.inference.posterior import Posterior, variances
from ruv_sc._core.linalg import column_squares
from ruv_sc._core.rotation import Rotated
from ruv_sc._core.ruvb import diagnostics
from ruv_sc._core.ruvb.diagnostics import LEAST_DRAWS
from ruv_sc._core.ruvb.gibbs import Genes, Record, State, advance
from ruv_sc._core.ruvb.model import BURN_IN, Hyperparameters, Model
from ruv_sc._core.ruvb.start import Mode, near_mode, start
from ruv_sc._core.ruvb.t_mixture import COPIES_OF_DRAWS, MixturePosterior
from ruv_sc._core.stages import Floats
from ruv_sc._errors import InputError
from ruv_sc._runtime.jit import announce_compiling
from ruv_sc._runtime.memory import require_memory
from ruv_sc._runtime.workers import checkpoint, in_threads, progress

_ERROR_GOAL = 0.03  # posterior SDs, which adds under 0.1% to an estimate's variance; see `relative_error`
_FIRST_BURN_IN = 2  # of a first try, which is thrown away unless the chains agree closely
_QUICK_DRAWS = 8  # of a first try on large data; often enough, where thousands of genes pin the factors down
_WORTH_A_QUICK_TRY = 2e6  # multiplications in an iteration; with fewer, all else in a fit takes longer than the chains
_FIRST_GOALS = {_QUICK_DRAWS: 0.015, LEAST_DRAWS: 0.025}  # so short a run tells its own error only roughly
_MOST_DRAWS = 8192  # chains that need more are stuck, and a warning serves better than a wait
_SAFETY = 2  # times the draws that the error so far asks for, so that the next run is likely the last
_LEAST_GROWTH, _MOST_GROWTH = 2, 12  # of a run over the one before, which it throws away
_BATCHES = 16  # of each chain: enough to see autocorrelation, and each takes as much memory as the result
_GENES_IN_CACHE = 1024  # the convergence figures pass over the batch means many times
_STATES = 512  # kept of all chains together, unless every draw is asked for; they give only the posterior's shape
_WORK_PER_CALL = 1e8  # multiplications between two looks at Ctrl-C
_ROWS_OF_OVERHEAD, _GENES_OF_OVERHEAD = 50, 300  # random numbers and calls take about as long as this much more data
_WORK_PER_FACTOR_CUBED = 10  # of the basis move and the q × q products
_SHARE_OF_REFRESHES, _MOST_REFRESHES = 0.2, 30  # 30 suffice where the factors explain 95% of the design
_COPIES_OF_KEPT_DRAWS = 4  # on their way into the AnnData
_WORTH_THREADS = 100_000  # values; smaller data find their starts sooner than threads can be set up


@dataclass(frozen=True)
class Settings:
    n_draws: int | None
    burn_in: int
    n_chains: int
    keep_draws: bool
    hyper: Hyperparameters


class Chain:
    def __init__(self, model: Model, genes: tuple[Genes, Genes], mode: Mode, seed: np.random.SeedSequence) -> None:
        self.model, self.genes, rng = model, genes, np.random.default_rng(seed)
        loadings, phi = start(model, mode, rng)
        # ζ at its mean given L, and L2 without spread.
        zeta = (model.k2 + model.n3 + model.hyper.eta) / (column_squares(loadings) + model.hyper.eta * model.hyper.tau)
        l2_law = np.vstack([loadings[: model.k2], np.zeros((model.q, model.q))])
        self.state = State(loadings, l2_law, zeta, np.array([phi]), rng.integers(2**64, size=1, dtype=np.uint64))

    def run(self, burn_in: int, n_draws: int, n_states: int, done: Callable[[int], object]) -> Record:
        record = self._empty_record(min(_BATCHES, n_draws // 2 * 2), n_states)  # R-hat halves the batches
        stride = max(int(_WORK_PER_CALL / _work_per_iteration(self.model)), 1)
        for first in range(-burn_in, n_draws, stride):
            checkpoint()
            last = min(first + stride, n_draws)
            self._advance(record, (first, last, n_draws))
            done(last - first)
        return record

    def compile(self) -> None:
        """Run no iteration, so that Numba compiles in the calling thread, where Ctrl-C can stop it."""
        with announce_compiling("its sampler"):
            self._advance(self._empty_record(0, 0), (0, 0, 1))

    def _empty_record(self, n_batches: int, n_states: int) -> Record:
        model = self.model
        block = (model.k2, len(model.other_squares))
        return Record(
            sums=np.zeros((n_batches, *block)),
            products=np.zeros((model.k2, *block)),
            loadings=np.zeros((n_states, model.n_rows, model.q)),
            phi=np.empty(n_states),
        )

    def _advance(self, record: Record, steps: tuple[int, int, int]) -> None:
        model = self.model
        advance(*self.genes, model.hyper, model.variance_divisor, _n_refreshes(model), self.state, record, steps)


def ruvb(data: Rotated, q: int, settings: Settings, rng: np.random.Generator, n_jobs: int) -> Posterior:
    """Return the posterior with `q` factors. Unless `n_draws` is set, the chains run until they are precise enough."""
    n_draws, burn_in = settings.n_draws or LEAST_DRAWS, settings.burn_in
    _require_memory(data, q, settings, n_draws)
    model, seed = Model.of(data, q, settings.hyper), int(rng.integers(2**63))
    if settings.n_draws is None and burn_in == BURN_IN:
        is_large = _work_per_iteration(model) > _WORTH_A_QUICK_TRY and not settings.keep_draws
        n_draws, burn_in = _QUICK_DRAWS if is_large else LEAST_DRAWS, _FIRST_BURN_IN
    discarded = burn_in
    chains = _started_chains(model, settings.n_chains, seed, n_jobs)
    while True:
        records = _run(chains, burn_in, n_draws, settings.keep_draws, n_jobs)
        unwanted, cov, extra = _moments(records, n_draws, data.contrasts)
        if settings.n_draws or (longer := _longer_run(n_draws, diagnostics.relative_error(extra["ess"]))) is None:
            break
        # What has been run becomes burn-in, since a large error may mean that the chains were still on their way.
        n_draws, burn_in, discarded = longer, 0, discarded + n_draws
        _require_memory(data, q, settings, n_draws)
    del chains  # and with them their copy of the data
    diagnostics.warn_if_unsettled(extra["rhat"], extra["ess"], settings.n_draws, n_draws, settings.n_chains)

    y2 = data.y2[:, ~data.control]
    states = np.concatenate([r.loadings for r in records]), np.concatenate([r.phi for r in records])
    mixture = MixturePosterior(model, y2, *states, seed)
    summary: dict[str, float | Floats] = {
        "n_draws": n_draws,
        "burn_in": discarded,
        "r_hat_max": extra["rhat"].max(axis=1),
        "ess_min": extra["ess"].min(axis=1),
        "mcse_over_sd": np.sqrt((1 / extra["ess"]).mean(axis=1)),
    }
    if settings.keep_draws:
        draws = (data.contrasts @ mixture.draws(1)).transpose(1, 2, 0)
        extra["draws"] = draws.reshape(*draws.shape[:2], settings.n_chains, n_draws)
    factors, scale_share = mixture.factors(unwanted), model.variance_divisor / model.nu
    return Posterior(y2 - unwanted, cov, model.n3 - q, mixture, factors, extra, summary, scale_share)


def _started_chains(model: Model, n_chains: int, seed: int, n_jobs: int) -> list[Chain]:
    mode = near_mode(model)
    controls = Genes.of(model.controls, model.control_squares, first_row=0, n_seen=model.k2 + model.n3)
    others = Genes.of(model.others, model.other_squares, first_row=model.k2, n_seen=model.n3)
    seeds, threads = np.random.SeedSequence(seed).spawn(n_chains), n_jobs if model.y3.size > _WORTH_THREADS else 1
    chains = in_threads(lambda own_seed: Chain(model, (controls, others), mode, own_seed), seeds, threads)
    chains[0].compile()
    return chains


def _work_per_sweep(model: Model, n_rows: int, n_genes: int) -> int:
    per_gene = (n_rows + _ROWS_OF_OVERHEAD) * (model.q + 1) + model.k2**2
    return (n_genes + _GENES_OF_OVERHEAD) * per_gene + _WORK_PER_FACTOR_CUBED * model.q**3


def _work_per_iteration(model: Model) -> int:
    return _work_per_sweep(model, model.n_rows, len(model.control))


def _n_refreshes(model: Model) -> int:
    """Return how often step 7 can be repeated for a small share of an iteration's work."""
    each = _work_per_sweep(model, model.k2 + model.q, len(model.control_squares))
    affordable = int(_SHARE_OF_REFRESHES * _work_per_iteration(model) / each)
    # It inverts L3ᵀ L3, which takes rows to spare.
    return min(affordable, _MOST_REFRESHES) if 0 < 2 * model.q <= model.n3 else 0


def _longer_run(n_draws: int, error: float) -> int | None:
    """Return the draws of the next run, if one is needed. The error falls as the square root of their number."""
    if error <= _FIRST_GOALS.get(n_draws, _ERROR_GOAL) or n_draws == _MOST_DRAWS:
        return None
    wanted = max(n_draws * np.clip(_SAFETY * (error / _ERROR_GOAL) ** 2, _LEAST_GROWTH, _MOST_GROWTH), LEAST_DRAWS)
    return min(_BATCHES * math.ceil(wanted / _BATCHES), _MOST_DRAWS)


def _run(chains: list[Chain], burn_in: int, n_draws: int, keep_draws: bool, n_jobs: int) -> list[Record]:
    n_states = n_draws if keep_draws else min(n_draws, math.ceil(_STATES / len(chains)))
    label = f"RUVB, {len(chains)} chains on {min(n_jobs, len(chains))} threads"
    with progress(len(chains) * (burn_in + n_draws), label) as done:
        return in_threads(lambda chain: chain.run(burn_in, n_draws, n_states, done), chains, n_jobs)


def _moments(records: list[Record], n_draws: int, contrasts: Floats) -> tuple[Floats, Floats, dict[str, Floats]]:
    """Return the missing block's mean and covariance, and each test's convergence figures."""
    n = len(records) * n_draws
    mean = np.sum([r.sums.sum(axis=0) for r in records], axis=0) / n
    cov = sum(r.products for r in records) / n - mean[:, None] * mean
    if not np.isfinite(cov).all():
        raise InputError("The sampler overflowed. Rescale the data, or bring the hyperparameters nearer to 1.")
    n_batches = len(records[0].sums)
    batch_sizes = np.diff(np.ceil(np.arange(n_batches + 1) * n_draws / n_batches))
    variance = variances(cov, contrasts)
    error, r_hat = np.empty_like(variance), np.empty_like(variance)
    for first in range(0, variance.shape[1], _GENES_IN_CACHE):
        checkpoint()
        genes = slice(first, first + _GENES_IN_CACHE)
        block = np.array([r.sums[..., genes] for r in records])
        block /= batch_sizes[:, None, None]
        for test, contrast in enumerate(contrasts):
            batch_means = np.einsum("a,cbag->cbg", contrast, block)
            error[test, genes] = diagnostics.monte_carlo_variance(batch_means)
            r_hat[test, genes] = diagnostics.split_r_hat(batch_means, variance[test, genes])
    ess = np.divide(variance, error, out=np.full(error.shape, float(n)), where=error > 0)  # no factors, no error
    return mean, cov, {"mcse": np.sqrt(error), "ess": ess, "rhat": r_hat}


def _require_memory(data: Rotated, q: int, settings: Settings, n_draws: int) -> None:
    (n, p), k2, tests = data.y.shape, len(data.y2), len(data.contrasts)
    # Batch sums and products are held by this run and the last. A state is held by the chain, joined, and whitened.
    per_chain, per_state = 2 * p * k2 * (_BATCHES + k2), 3 * min(n, p + q + k2) * q
    values = settings.n_chains * per_chain + _STATES * per_state
    require_memory(8 * values, f"Running {settings.n_chains:,} chains", "Use fewer chains, genes or levels.")
    if settings.keep_draws:
        per_draw = p * max(COPIES_OF_DRAWS * k2, _COPIES_OF_KEPT_DRAWS * tests) + per_state
        job = f"Keeping {settings.n_chains * n_draws:,} draws of {p:,} genes"
        way_out = "Lower n_draws, or leave keep_draws off: no summary needs it."
        require_memory(8 * (values + settings.n_chains * n_draws * per_draw), job, way_out)
