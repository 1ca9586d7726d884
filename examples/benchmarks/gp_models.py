"""A stock ExactGP with a state-space kernel: memory, scaling, and speed beside smolgp and dense GPyTorch.

Everything runs on one thread. Run: python examples/benchmarks/gp_models.py [--scale 0.01]
"""

import os

os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", JAX_ENABLE_X64="1")
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"

import argparse
import math
import resource
import subprocess
import sys
import time

import gpytorch
import numpy as np
import torch

import gpytorch_sde as sde

NOISE = 0.1
OSCILLATORS = [(0.3, 2.0), (0.7, 5.0), (1.3, 3.0), (2.1, 8.0)]  # Angular frequency and quality factor.


class Model(gpytorch.models.ExactGP):
    def __init__(self, t, y, kernel):
        super().__init__(t, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = kernel
        self.double()
        self.likelihood.noise = torch.tensor(NOISE, dtype=torch.float64)

    def forward(self, t):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(t), self.covar_module(t))


def roots(omega, quality):
    damping = 1 / (2 * quality)
    root = omega * complex(-damping, math.sqrt(1 - damping**2))
    return [root, root.conjugate()]


def order_eight():
    return sde.CARMAKernel.from_roots([root for pair in OSCILLATORS for root in roots(*pair)])


def record(size):
    """Return sorted times, values and sorted test times."""
    rng = np.random.default_rng(0)
    t, t_new = (torch.from_numpy(np.sort(rng.uniform(0, size, size))) for _ in range(2))
    return t, torch.sin(0.7 * t) + math.sqrt(NOISE) * torch.from_numpy(rng.standard_normal(size)), t_new


def training_step(model):
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())

    def step():
        model.zero_grad()
        value = objective(model(*model.train_inputs), model.train_targets)
        value.backward()
        return value.item()

    return step


def prediction(model, t_new):
    def predict():
        model.train().eval()  # Forget the last result.
        with torch.no_grad():
            posterior = model(t_new)
            return posterior.mean.numpy(), posterior.variance.numpy()

    return predict


def best_time(function, budget=2.0):
    """Return the shortest of at least three calls, after one that compiles."""
    function()
    times = []
    while len(times) < 3 or sum(times) < budget:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_memory():
    """Return the largest resident size of this process so far, in GB."""
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def measure_memory(size):
    t, y, t_new = record(size)
    model = Model(t, y, order_eight())
    start = peak_memory()
    training_step(model)()
    trained = peak_memory()
    prediction(model, t_new)()
    print(
        f"peak memory at N = M = {size:,}, p = 8: {peak_memory():.2f} GB "
        f"({start:.2f} after imports, {trained:.2f} after the training step)"
    )


def against_smolgp(size, count, budget):
    import jax
    import smolgp

    t, y, t_new = record(size)
    ours = [sde.CARMAKernel.from_roots(roots(*pair)) for pair in OSCILLATORS[:count]]
    theirs = [smolgp.kernels.SHO(omega, quality, 1.0) for omega, quality in OSCILLATORS[:count]]
    kernel = sum(theirs[1:], theirs[0])

    @jax.jit
    def peer(t, y, t_new):
        return smolgp.GaussianProcess(kernel, t, noise=NOISE).predict(t_new, y, return_var=True)

    arrays = [jax.numpy.asarray(x.numpy()) for x in (t, y, t_new)]
    predict = prediction(Model(t, y, sum(ours[1:], ours[0])), t_new)
    for mine, other in zip(predict(), peer(*arrays), strict=True):
        np.testing.assert_allclose(mine, np.squeeze(other), atol=1e-7)
    own, other = best_time(predict, budget), best_time(lambda: jax.block_until_ready(peer(*arrays)), budget)
    print(
        f"mean and variance at N = M = {size:,}, {2 * count} states: {other / own:.1f} times as fast as "
        f"smolgp ({1e3 * own:.1f} and {1e3 * other:.1f} ms)"
    )


def scaling(size, budget):
    times = []
    for count in (size // 10, size):
        t, y, t_new = record(count)
        model = Model(t, y, order_eight())
        times.append([best_time(training_step(model), budget), best_time(prediction(model, t_new), budget)])
    for name, small, large in zip(("training step", "mean and variance"), *times, strict=True):
        print(
            f"{name} at N = {size:,}, p = 8: {large / small:.1f} times that at a tenth of the points "
            f"({1e3 * large:.1f} and {1e3 * small:.1f} ms)"
        )


def against_dense(size, budget):
    t, y, _ = record(size)
    matern = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=1.5))
    # With a short lengthscale the dense matrix would fill with subnormal numbers, which are very slow.
    matern.base_kernel.lengthscale = size / 10
    stock = training_step(Model(t, y, matern))
    with gpytorch.settings.max_cholesky_size(size):
        value, dense = stock(), best_time(stock, budget)
    translated = training_step(Model(t, y, sde.StateSpaceKernel(matern)))
    np.testing.assert_allclose(translated(), value, rtol=1e-7)
    oscillator = training_step(Model(t, y, sde.CARMAKernel.from_roots(roots(*OSCILLATORS[0]))))
    for name, step in (("the same Matern-3/2", translated), ("CARMA(2, 0)", oscillator)):
        own = best_time(step, budget)
        print(
            f"training step at N = {size:,}, {name}: {dense / own:.0f} times as fast as dense Matern-3/2 "
            f"({1e3 * own:.2f} and {1e3 * dense:.0f} ms)"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="shrink every size by this factor")
    parser.add_argument("--memory-of", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    torch.set_num_threads(1)
    sys.stdout.reconfigure(line_buffering=True)
    if hasattr(os, "sched_setaffinity"):
        # XLA sizes its thread pool by the cores that it may use, whatever its flags say.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    if options.memory_of:
        return measure_memory(options.memory_of)

    def scaled(size):
        return max(100, round(size * options.scale))

    budget = 2.0 * min(1.0, options.scale)
    subprocess.run([sys.executable, __file__, "--memory-of", str(scaled(1_000_000))], check=True)
    scaling(scaled(1_000_000), budget)
    against_dense(scaled(2000), budget)
    for count in (1, 4):
        against_smolgp(scaled(10_000), count, budget)


if __name__ == "__main__":
    main()
