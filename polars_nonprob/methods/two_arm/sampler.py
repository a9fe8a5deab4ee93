"""Sampling with nutpie's NUTS, and the checks of its chains."""

from __future__ import annotations

import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from polars_nonprob.data.threads import check_cancelled, shows_progress, thread_count
from polars_nonprob.errors import ConvergenceError, require
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.methods.two_arm.density import Density

# ArviZ 1, which nutpie brings from Python 3.12 on, has no default for these.
_TAILS = (0.05, 0.95)


@dataclass(frozen=True)
class Sampling:
    """The user's settings of the sampler. `draws` and `warmup` count for each chain."""

    draws: int
    chains: int
    warmup: int
    target_accept: float
    progress: bool | None


def _imported(module: str) -> ModuleType:
    # nutpie imports ArviZ, which announces its next version once a day. The filters are shared by
    # all threads, so they must go on letting the warnings of other fits through.
    if module in sys.modules:
        return require(module, "bayes")
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return require(module, "bayes")


def sample(density: Density, sampling: Sampling, seed: int) -> tuple[Floats, Mask]:
    """The (chains, draws, parameters) values, and the (chains, draws) that diverged."""
    nutpie, size = _imported("nutpie"), density.start.size

    def initial(chain_seed: int) -> Floats:
        return density.start + np.random.default_rng(chain_seed).uniform(-1, 1, size)

    model = _imported("nutpie.compiled_pyfunc").from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: lambda point: {"values": density.parameters(point)},
        [np.dtype(np.float64)],
        [(size,)],
        ["values"],
        make_initial_point_fn=initial,
    )
    running = nutpie.sample(
        model,
        draws=sampling.draws,
        tune=sampling.warmup,
        chains=sampling.chains,
        cores=min(sampling.chains, thread_count()),
        seed=int(np.random.SeedSequence(seed).generate_state(1)[0]),
        target_accept=sampling.target_accept,
        save_warmup=False,
        progress_bar=shows_progress(sampling.progress),
        # A blocking call would answer an interrupt with half-filled chains.
        blocking=False,
    )
    try:
        trace = _finished(running)
    except BaseException as error:
        # No chain may go on calling the density.
        with suppress(RuntimeError, ValueError):
            running.cancel()
        if not isinstance(error, RuntimeError):
            raise
        raise ConvergenceError(
            f"The sampler failed: {str(error).splitlines()[0]}. Try fewer terms, smooth=False or "
            "another seed."
        ) from error
    return trace.posterior["values"].to_numpy(), trace.sample_stats["diverging"].to_numpy()


def _finished(running: Any) -> Any:
    """Wait in short turns: a lazy fit is not on the main thread, so Ctrl-C does not reach it."""
    while True:
        check_cancelled()
        with suppress(TimeoutError):
            return running.wait(timeout=0.1)


def mixing(values: Floats) -> dict[str, Floats]:
    """Rank-normalised split R-hat, and the bulk and tail effective sizes, of each parameter."""
    arviz = _imported("arviz")
    if len(values) == 1:
        values = values[0, : values.shape[1] // 2 * 2].reshape(2, -1, values.shape[2])
    series = np.moveaxis(values, 2, 0)
    return {
        "r_hat": np.array([arviz.rhat(one) for one in series]),
        "ess_bulk": np.array([arviz.ess(one, method="bulk") for one in series]),
        "ess_tail": np.array([arviz.ess(one, method="tail", prob=_TAILS) for one in series]),
    }
