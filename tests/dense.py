"""Slow, obvious versions of the methods, with every matrix formed."""

import numpy as np
import pandas as pd
import patsy
from scipy import linalg, optimize, special


def design(formula, rows):
    return patsy.dmatrix(formula, rows, return_type="dataframe")


def indicators(values, levels=None):
    levels = np.unique(values) if levels is None else np.asarray(levels)
    return (np.asarray(values)[:, None] == levels).astype(float)


def laplacian(edges, ids):
    adjacency = pd.crosstab(edges["from"], edges["to"]).reindex(index=ids, columns=ids, fill_value=0).to_numpy()
    return np.diag((adjacency + adjacency.T).sum(1)) - (adjacency + adjacency.T)


def leroux(R):
    return lambda theta: theta[0] * np.linalg.inv((1 - theta[1]) * np.eye(len(R)) + theta[1] * R)


def walk(n, order):
    differences = np.diff(np.eye(n), order, axis=0)
    return np.linalg.pinv(differences.T @ differences, hermitian=True)


def poisson(y, offset):
    return lambda eta: (y * (eta + offset) - (mu := np.exp(eta + offset)) - special.gammaln(y + 1), y - mu, mu)


def binomial(y, n):
    constant = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
    return lambda eta: (
        y * eta - n * np.logaddexp(0, eta) + constant,
        y - n * (p := special.expit(eta)),
        n * p * (1 - p),
    )


def pql(density, X, Z, covariance, theta, reml=False):
    """density(eta) gives each row's log-density, score and weight. Returns beta, b, theta and the joint covariance."""
    X, eta, theta = np.asarray(X), np.zeros(len(X)), np.array(theta, float)
    for iteration in range(300):
        _, score, weight = density(eta)
        step = score / weight
        Y = eta + (step if iteration > 8 else np.clip(step, -1, 1))
        V = np.linalg.inv(np.diag(1 / weight) + Z @ (D := covariance(theta)) @ Z.T)
        spread = np.linalg.inv(X.T @ V @ X)
        beta = spread @ X.T @ V @ Y
        a, P = Z.T @ V @ (Y - X @ beta), V - reml * V @ X @ spread @ X.T @ V
        G, moved = Z.T @ P @ Z, np.abs(X @ beta + Z @ D @ a - eta).max()
        slopes = [(covariance(theta + h) - covariance(theta - h)) / (2 * h.sum()) for h in np.diag(1e-6 * theta)]
        information = np.array([[np.trace(G @ A @ G @ B) for A in slopes] for B in slopes]) / 2
        change = np.linalg.solve(information, [(a @ A @ a - np.trace(G @ A)) / 2 for A in slopes])
        if max(moved, np.abs(change / theta).max()) < 2e-9:
            F = D @ Z.T @ V @ X
            joint = np.block([[spread, -spread @ F.T], [-F @ spread, D - D @ Z.T @ V @ Z @ D + F @ spread @ F.T]])
            return beta, D @ a, theta, joint, information
        eta, theta = (
            X @ beta + Z @ D @ a,
            theta + (iteration > 3) * np.clip(change, -0.05 * theta - 0.2 * theta * (iteration > 20), 0.05 * theta),
        )
    raise AssertionError("the dense fit did not converge")


def laplace(density, X, Z, D, beta=None):
    """The log-likelihood at beta; with no beta, the coefficients are integrated out too."""
    values, vectors = np.linalg.eigh(D)
    M = Z @ vectors * np.sqrt(np.maximum(values, 0))
    M, shift, prior = (
        (np.hstack([M, X]), 0, np.append(np.ones(len(D)), np.zeros(X.shape[1])))
        if beta is None
        else (M, X @ beta, np.ones(len(D)))
    )
    u = np.zeros(M.shape[1])
    for _ in range(200):
        log, score, weight = density(shift + M @ u)
        H = M.T @ (M * weight[:, None]) + np.diag(prior)
        step = linalg.solve(H, M.T @ score - prior * u)
        if (size := np.abs(M @ step).max()) < 1e-11:
            return log.sum() - (prior @ u**2 + np.linalg.slogdet(H)[1] - (1 - prior).sum() * np.log(2 * np.pi)) / 2
        u += step / max(size, 1)
    raise AssertionError("no mode")


def gradient(f, z, h=1e-5):
    return np.array([(f(z + step) - f(z - step)) / (2 * h) for step in h * np.eye(len(z))])


def hessian(f, z, h=1e-3):
    return gradient(lambda at: gradient(f, at, h), z, h)


def maximum(f, z):
    """Where f is largest, and the standard errors from its Hessian."""
    found = optimize.minimize(
        lambda at: -f(at), z, method="BFGS", jac=lambda at: -gradient(f, at), options={"gtol": 1e-6}
    )
    return found.x, np.sqrt(np.diag(np.linalg.inv(-hessian(f, found.x))))


def spline(bs, x, k, period=None):
    """A function that gives a smooth's basis, and its penalty: by SciPy's splines and numerical integration."""
    from scipy import integrate, interpolate

    values = np.unique(np.append(x, period or []))
    if bs == "ps":
        low, high = values[0] - np.ptp(values) / 1000, values[-1] + np.ptp(values) / 1000
        knots = low + (high - low) / (k - 3) * np.arange(-3, k + 1)
        curves, ends, root = interpolate.BSpline(knots, np.eye(k), 3), (low, high), np.diff(np.eye(k), 2, axis=0)
        penalty = root.T @ root
    else:
        knots, ends = np.quantile(values, np.linspace(0, 1, k)), values[[0, -1]]
        heights = np.eye(k - 1)[np.arange(k) % (k - 1)] if bs == "cc" else np.eye(k)
        curves = interpolate.CubicSpline(knots, heights, bc_type="periodic" if bs == "cc" else "natural")
        penalty = integrate.quad_vec(lambda t: np.outer(curves(t, 2), curves(t, 2)), *ends, points=knots)[0]

    def basis(at):
        inside = np.asarray(at, float) if bs == "cc" else np.clip(np.asarray(at, float), *ends)
        return curves(inside) + (np.asarray(at) - inside)[:, None] * curves(inside, 1)

    return basis, penalty
