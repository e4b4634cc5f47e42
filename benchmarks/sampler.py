"""`integrate` over 10, 21 and 55 parameters, against a long run of another sampler.

That one shares no code with the library. It tempers a cloud of draws from the prior into the
posterior, with Metropolis moves and dense algebra for each group, which also gives the evidence.
"""

import multiprocessing

import numpy as np
from scipy import special, stats

import blm_fn as blm
from benchmarks.harness import figure
from blm_fn import mixed

CASES = {  # groups, rows in each, and the true sds over the noise's
    "10 parameters, 8 groups of 6": (8, 6, [1, 0.5, 0, 0]),
    "10 parameters, all variances 0": (20, 8, [0, 0, 0, 0]),
    "21 parameters, 20 groups of 10": (20, 10, [1, 0.5, 0.3, 0.1, 0, 0]),
    "55 parameters, 14 groups of 12": (14, 12, [1, 1, 0.5, 0.5, 0.3, 0.2, 0.1, 0, 0, 0]),
}
PARTICLES, MOVES_PER_PARAMETER, RUNS = 1500, 2, 6
CHANCES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def study(groups, rows, sds):
    """The terms, (groups, rows, q), with slopes of mean 0 and root mean square 1; and y."""
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(groups, rows, len(sds)))
    Z = (Z - Z.mean(axis=(0, 1))) / Z.std(axis=(0, 1))
    Z[..., 0] = 1
    effects = rng.normal(size=(groups, 1, len(sds))) * sds
    return Z, (Z * effects).sum(axis=2) + rng.normal(size=(groups, rows))


def roots(normals, q):
    """Under the default prior, from independent standard normals."""
    uniforms = special.ndtr(np.clip(normals, -7, 7))
    left = uniforms[:, :q] / (1 - uniforms[:, :q])
    partials = iter(2 * uniforms[:, q:].T - 1)
    root = np.zeros((len(normals), q, q))
    for i in range(q):
        root[:, i, i] = left[:, i]
        for j in range(i + 1, q):
            partial = next(partials)
            root[:, j, i] = left[:, j] * partial
            left[:, j] *= np.sqrt(1 - partial**2)
    return root


def fits(normals, Z, y):
    """The log evidence of a fixed intercept and first slope, and that slope's centre and scale."""
    loadings = Z @ roots(normals, Z.shape[2])[:, None]
    S = np.eye(Z.shape[1]) + loadings @ loadings.swapaxes(2, 3)
    W = np.concatenate([Z[..., :2], y[..., None]], axis=2)
    gram = (W.swapaxes(1, 2) @ np.linalg.solve(S, W[None])).sum(axis=1)
    V = np.linalg.inv(gram[:, :2, :2])
    theta = (V @ gram[:, :2, 2:])[..., 0]
    squares = np.abs(gram[:, 2, 2] - (theta * gram[:, 2, :2]).sum(axis=1))
    half_df = y.size / 2 - 1
    log_dets = np.linalg.slogdet(S)[1].sum(axis=1) - np.linalg.slogdet(V)[1]
    evidence = special.gammaln(half_df) - half_df * np.log(np.pi * squares) - log_dets / 2
    return evidence, theta[:, 1], np.sqrt(np.abs(V[:, 1, 1]) * squares / (2 * half_df))


def tempered(name, seed):
    """Draws of the posterior, and the log evidence."""
    Z, y = study(*CASES[name])
    d = Z.shape[2] * (Z.shape[2] + 1) // 2
    rng = np.random.default_rng(seed)
    cloud = rng.normal(size=(PARTICLES, d))
    logs = fits(cloud, Z, y)[0]
    heat, log_evidence, step = 0.0, 0.0, 0.5
    while heat < 1:
        rise = 1 - heat
        while 1 / (special.softmax(rise * logs) ** 2).sum() < 0.6 * PARTICLES:
            rise *= 0.9
        heat = min(heat + rise + 1e-12, 1)
        log_evidence += special.logsumexp(rise * logs) - np.log(PARTICLES)
        chosen = rng.choice(PARTICLES, PARTICLES, p=special.softmax(rise * logs))
        cloud, logs = cloud[chosen], logs[chosen]
        for _ in range(MOVES_PER_PARAMETER * d * (3 if heat == 1 else 1)):
            trial = cloud + step * cloud.std(axis=0) * rng.normal(size=cloud.shape)
            new = fits(trial, Z, y)[0]
            gain = heat * (new - logs) + (cloud**2 - trial**2).sum(axis=1) / 2
            taken = np.log(rng.random(PARTICLES)) < gain
            cloud[taken], logs[taken] = trial[taken], new[taken]
            step *= np.exp(taken.mean() - 0.25)
    return cloud, log_evidence


def compared(name, runs):
    Z, y = study(*CASES[name])
    groups, rows, q = Z.shape
    slopes = {f"x{j}": Z[..., j].ravel() for j in range(1, q)}
    table = {"g": np.repeat(range(groups), rows), **slopes}
    prior = mixed.Prior([mixed.Effect("g", list(slopes))])
    fit = mixed.integrate(prior, table, y.ravel(), Z[..., :2].reshape(-1, 2))
    clouds, log_evidences = zip(*runs, strict=True)
    cloud = np.vstack(clouds)
    G = roots(cloud, q) @ roots(cloud, q).swapaxes(1, 2)
    sds = np.sqrt(np.einsum("kii->ki", G))
    draws = [*sds.T, *(G / sds[:, None] / sds[:, :, None])[:, *np.triu_indices(q, 1)].T]
    laws = [law for key, law in fit.parameters.items() if not key.startswith("sd(")]
    pairs = zip(laws, draws, strict=True)
    misses = np.array([law.cdf(np.quantile(each, CHANCES)) - CHANCES for law, each in pairs])
    _, centres, scales = fits(cloud, Z, y)
    ends = blm.marginal(fit.trend, 1).ppf([0.025, 0.975])
    tails = stats.t.cdf(ends[:, None], y.size - 2, centres, scales).mean(axis=1)
    theirs = special.logsumexp(log_evidences) - np.log(RUNS)
    yield figure(f"{name}: `.error`", fit.error)
    yield figure("the parameters' largest miss", np.abs(misses).max(), most=fit.error)
    yield figure("their root mean square", np.sqrt(np.mean(misses**2)), most=0.02)
    yield figure("a slope's tails", np.abs(tails - [0.025, 0.975]).max(), most=0.003)
    yield figure("the log evidence", abs(blm.evidence(fit, allow_improper=True) - theirs))
    yield figure("the other's own error in that", np.std(log_evidences, ddof=1) / RUNS**0.5)


def rows():
    for name in CASES:
        with multiprocessing.Pool() as pool:
            runs = pool.starmap(tempered, [(name, seed) for seed in range(RUNS)])
        yield from compared(name, runs)
