"""Well-conditioned processes for comparisons with the dense oracle."""

import numpy as np
import torch

from gpytorch_sde.algebra.polynomials import coefficients_from_roots, factors_from_roots
from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.structure import Structure


def carma(ar_roots, ma_roots=(), variance=1.0, coefficients=False):
    ar = coefficients_from_roots(ar_roots) if coefficients else factors_from_roots(ar_roots)
    parameters = np.concatenate([[variance], ar, factors_from_roots(ma_roots)])
    return Process(Structure.carma(len(ar_roots), len(ma_roots), coefficients), torch.tensor(parameters))


def pair(decay, frequency):
    return [complex(-decay, frequency), complex(-decay, -frequency)]


def random_roots(rng, degree):
    """Roots of modulus 0.2 to 3 or so, real and complex ones mixed."""
    pairs = rng.integers(0, degree // 2 + 1)
    roots = [root for _ in range(pairs) for root in pair(rng.uniform(0.1, 1), rng.uniform(0.3, 3))]
    return roots + list(-np.exp(rng.uniform(-1.5, 1, degree - 2 * pairs)))


def learnable(process):
    return Process(process.structure, process.parameters.detach().clone().requires_grad_())


PROCESSES = {
    "ou": carma([-0.3], variance=2.0),
    "ringing": carma(pair(0.1, 1.2), [-0.7], 0.5),
    "triple": carma([-0.8] * 3),
    "overdamped": carma([-0.05, -4.0, *pair(0.2, 0.9)], [-0.5, -2.0]),
    "carma54": carma([-0.4, *pair(0.1, 0.5), *pair(0.6, 2.0)], [*pair(0.3, 1.0), -0.2, -3.0], 3.0),
    "coefficients": carma([-0.4, -1.1, *pair(0.3, 1.5)], [-0.9], 1.5, coefficients=True),
    "sum": carma([-0.5] * 2) + carma([-0.2, *pair(0.1, 2.0)], variance=0.3),
    "product": carma([-0.3] * 2) * carma(pair(0.0, 1.3), variance=2.0) + carma([0.0], variance=0.4),
}
