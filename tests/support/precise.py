"""Covariances, spectra and log-likelihoods in high-precision arithmetic, sharing no code with the package.

The covariance is a sum of exponentials from partial fractions. Every root is first moved by a different
amount near 1e-40, which separates repeated ones, and enough digits are carried to absorb the cancellation.
"""

from dataclasses import dataclass

import mpmath as mp
import numpy as np

_SPLIT_DIGITS = 40


def _digits(states):
    return 120 + 2 * _SPLIT_DIGITS * states


def _number(value):
    return value if isinstance(value, mp.mpf | mp.mpc) else mp.mpmathify(complex(value)).real


def _numbers(values):
    return [_number(value) for value in (values.tolist() if hasattr(values, "tolist") else values)]


def _exponentials(ar_roots, ma_roots, variance):
    unit = min((abs(root) for root in ar_roots if root), default=1) * mp.mpf(10) ** -_SPLIT_DIGITS
    roots = [root - unit * (k + 1) for k, root in enumerate(ar_roots)]
    weights = [
        mp.fprod((root - zero) * (-root - zero) for zero in ma_roots)
        / mp.fprod(-root - other for other in roots)
        / mp.fprod(root - other for j, other in enumerate(roots) if j != k)
        for k, root in enumerate(roots)
    ]
    total = mp.fsum(weights)
    return [(variance * weight / total, root) for weight, root in zip(weights, roots, strict=True)]


def _roots_of_factors(factors):
    pairs = len(factors) // 2
    roots = [-omega for omega in factors[pairs : len(factors) - pairs]]
    for omega, zeta in zip(factors[:pairs], factors[len(factors) - pairs :], strict=True):
        roots += [omega * (-zeta + sign * mp.sqrt(mp.mpc(zeta**2 - 1))) for sign in (1, -1)]
    return roots


def _roots_of_coefficients(coefficients):
    p = len(coefficients)
    if p == 1:
        return [-coefficients[0]]
    companion = mp.zeros(p)
    for k in range(p):
        companion[p - 1, k] = -coefficients[k]
        if k:
            companion[k - 1, k] = 1
    return mp.eig(companion, left=False, right=False)


@dataclass(frozen=True)
class Precise:
    """The covariance ``sum(weight * exp(rate * |lag|))``. Results are rounded to float64 at the very end."""

    exponentials: list

    @property
    def digits(self):
        """Enough for the square of the cancellation among the weights."""
        weights = [weight for weight, _ in self.exponentials]
        with mp.workdps(_digits(len(weights))):
            variance = abs(mp.fsum(weights))
            return 120 + (2 * int(mp.log10(max(map(abs, weights)) / variance)) if variance else 0)

    @classmethod
    def from_roots(cls, ar_roots, ma_roots=(), variance=1.0):
        with mp.workdps(_digits(len(ar_roots))):
            ar, ma = ([mp.mpc(complex(root)) for root in roots] for roots in (ar_roots, ma_roots))
            return cls(_exponentials(ar, ma, _number(variance)))

    @classmethod
    def from_parameters(cls, structure, parameters):
        """Any structure, with one flat vector of parameters (floats, a tensor or mpmath numbers)."""
        with mp.workdps(_digits(sum(atom.p for term in structure.terms for atom in term))):
            left, total = _numbers(parameters), []
            for term in structure.terms:
                product = [(1, 0)]
                for atom in term:
                    values, left = left[: atom.size], left[atom.size :]
                    solve = _roots_of_coefficients if atom.coefficients else _roots_of_factors
                    ar, ma = solve(values[1 : 1 + atom.p]), _roots_of_factors(values[1 + atom.p :])
                    factor = _exponentials(ar, ma, values[0])
                    product = [(a * b, r + s) for a, r in product for b, s in factor]
                total += product
            return cls(total)

    def autocovariance(self, lags, derivative=0):
        """Cov(f^(derivative)(t + lag), f(t)) for a flat list of lags of either sign."""
        with mp.workdps(self.digits):
            values = [
                (-1 if lag < 0 else 1) ** derivative
                * mp.fsum(a * r**derivative * mp.exp(r * abs(lag)) for a, r in self.exponentials).real
                for lag in _numbers(lags)
            ]
            return np.array(values, dtype=float)

    def psd(self, f):
        """The one-sided density at a flat list of frequencies in cycles."""
        with mp.workdps(self.digits):
            values = [
                -4 * mp.fsum(a * r / (r**2 + (2 * mp.pi * x) ** 2) for a, r in self.exponentials).real
                for x in _numbers(f)
            ]
            return np.array(values, dtype=float)

    def log_likelihood(self, t, y, noise=0.0, rounded=True):
        """The zero-mean log-likelihood, by a semiseparable Cholesky recursion in O(N p^2)."""
        with mp.workdps(self.digits):
            noise = _numbers(noise) if np.ndim(noise) else [_number(noise)] * len(t)
            rows = sorted(zip(_numbers(t), _numbers(y), noise, strict=True))
            weights, rates = [a for a, _ in self.exponentials], [r for _, r in self.exponentials]
            states = range(len(rates))
            explained, mean = [[0] * len(rates) for _ in states], [0] * len(rates)
            total, previous = mp.mpf(0), rows[0][0]
            for time, value, white in rows:
                decay, previous = [mp.exp(rate * (time - previous)) for rate in rates], time
                explained = [[decay[i] * decay[j] * explained[i][j] for j in states] for i in states]
                mean = [decay[i] * mean[i] for i in states]
                cross = [weights[i] - mp.fsum(explained[i]) for i in states]
                variance, error = mp.fsum(cross) + white, value - mp.fsum(mean)
                total -= (mp.log(2 * mp.pi * variance) + error**2 / variance).real / 2
                gain = [entry / variance for entry in cross]
                explained = [[explained[i][j] + gain[i] * cross[j] for j in states] for i in states]
                mean = [mean[i] + gain[i] * error for i in states]
            return float(total) if rounded else total


def log_likelihood_gradient(structure, parameters, t, y, noise=0.0):
    """The gradient in the parameters (all non-zero), by differences with a relative step of 1e-25."""
    with mp.workdps(120):
        centre, gradient = _numbers(parameters), []
        base = Precise.from_parameters(structure, centre).log_likelihood(t, y, noise, rounded=False)
        for k, value in enumerate(centre):
            step = value * mp.mpf(10) ** -25
            moved = Precise.from_parameters(structure, [*centre[:k], value + step, *centre[k + 1 :]])
            gradient.append((moved.log_likelihood(t, y, noise, rounded=False) - base) / step)
        return np.array(gradient, dtype=float)
