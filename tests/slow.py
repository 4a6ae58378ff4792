"""The papers' formulas, transcribed one voxel and one lag at a time, for one sensor type."""

import numpy as np
from scipy import linalg


def products(trials, lag, power=1):
    total = 0
    for trial in trials:
        centred = trial - trial.mean(axis=1, keepdims=True)
        for t in range(centred.shape[1] - lag):
            total = total + np.outer(centred[:, t], centred[:, t + lag]) ** power
    return total / (len(trials) * trials[0].shape[1])


def estimate(trials, lag, rule, tau, exponent):
    c = products(trials, lag)
    n, length = trials[0].shape
    if rule == "hard":
        return np.where(abs(c) >= tau, c, 0)
    if rule == "adaptive":
        tau = 2 * np.sqrt((products(trials, lag, 2) - c**2) * np.log(n) / length)
    if rule in ("soft", "generalized", "adaptive"):
        return c * np.maximum(0, 1 - (tau / abs(c)) ** (1 if rule == "soft" else exponent))
    if rule == "shrinkage" and lag == 0:
        samples = np.hstack([y - y.mean(axis=1, keepdims=True) for y in trials]).T
        target = np.trace(c) / n * np.eye(n)
        d2 = ((c - target) ** 2).sum()
        b2 = min(sum(((np.outer(y, y) - c) ** 2).sum() for y in samples) / len(samples) ** 2, d2)
        return b2 / d2 * target + (1 - b2 / d2) * c
    return c


def scan(
    ds,
    index,
    rule="sample",
    c0=0,
    noise="white",
    average=False,
    lags=20,
    exponent=4,
    loading="noise",
):
    data = ds.data.values.mean(axis=2, keepdims=True) if average else ds.data.values
    active = list(np.moveaxis(data[:, ds.time.values >= 0], 2, 0))
    quiet = products(list(np.moveaxis(data[:, ds.time.values < 0], 2, 0)), 0)
    n, length = active[0].shape
    whitener = {
        "white": np.eye(n),
        "diagonal": np.diag(np.diag(quiet) ** -0.5),
        "full": np.linalg.inv(linalg.sqrtm(quiet)),
    }[noise]
    active, quiet = [whitener @ y for y in active], whitener @ quiet @ whitener.T
    sigma2 = np.diag(quiet).min()
    tau = c0 * sigma2 * np.sqrt(np.log(n) / length)
    covs = [
        estimate(active, lag, rule, tau, exponent) for lag in range(1 + lags * (index == "tab"))
    ]
    values, vectors = np.linalg.eigh(covs[0])
    values = np.maximum(values, 0)
    named = {"noise": np.linalg.eigvalsh(quiet)[-1], "noise_min": np.linalg.eigvalsh(quiet)[0]}
    c = (
        vectors
        @ np.diag(values + (named[loading] if loading in named else loading * values.mean()))
        @ vectors.T
    )
    inv = np.linalg.inv(c)
    fields = [whitener @ heard(h) for h in np.moveaxis(ds.leadfield.values, 1, 0)]
    kernel = sum(h @ h.T / np.linalg.norm(h) for h in fields)
    kernel = np.linalg.inv(kernel + np.trace(kernel) / n / 9 * np.eye(n))
    gain = np.mean([np.linalg.norm(h) ** 2 for h in fields])
    unloaded = vectors @ np.diag(values) @ vectors.T
    priors = depth_priors(ds.leadfield.values)
    model = sum(r * h @ h.T for r, h in zip(priors, fields, strict=True))
    model = model * n / np.trace(model) * 9 + np.eye(n)  # of the data, in units of the noise
    level = np.trace(quiet) / n if noise == "white" else 1
    activity = []
    for h in fields:
        if index == "lcmv":
            power = np.trace(np.linalg.inv(h.T @ inv @ h))
            activity.append(power / (sigma2 * np.trace(np.linalg.inv(h.T @ h))))
        elif index == "lcmv4":
            axes = np.linalg.svd(h, full_matrices=False)[0].T
            activity.append(sum(u @ u / sigma2**3 / (u @ inv @ inv @ inv @ u) for u in axes))
        elif index == "mne":
            w = h.T @ kernel / np.linalg.norm(h)
            activity.append(np.trace(w @ c @ w.T) * gain / sigma2)
        elif index in ("dspm", "sloreta"):
            w = h.T @ np.linalg.inv(model)
            expected = level * (np.eye(n) if index == "dspm" else model)
            activity.append(np.trace(w @ unloaded @ w.T) / np.trace(w @ expected @ w.T))
        else:
            ratios, directions = linalg.eigh(h.T @ inv @ h, h.T @ inv @ inv @ h)
            x = h @ directions[:, -1]
            rho = [x @ inv @ lagged @ inv @ x / (x @ inv @ x) for lagged in covs[1:]]
            tab = length * (length + 2) * sum(r**2 / (length - i) for i, r in enumerate(rho, 1))
            activity.append(tab if index == "tab" else ratios[-1] / sigma2)
    return np.array(activity)


def depth_priors(leadfield):
    weights = np.array([np.linalg.norm(h, 2) ** -2 for h in np.moveaxis(leadfield, 1, 0)])
    limit = min(weights[weights > 100 * weights.min()], default=weights.max())
    return np.minimum(weights, limit) ** 0.8


def heard(field):
    _, strengths, axes = np.linalg.svd(field, full_matrices=False)
    return field @ axes[strengths > 1e-6 * strengths[0]].T
