"""Rivals that are trained by Adam and stopped early. They are called as those of `classical`."""

import numpy as np
import pandas as pd
import torch
from scipy import signal

from benchmarks.rivals.classical import lags


def early_stopped(build, loss, logp, n, rate, steps):
    """Finds the number of Adam steps on the last fifth of the training data, then refits on all."""

    def run(count, steps, validate):
        torch.manual_seed(0)
        net, best = build(), (-np.inf, 0)
        adam = torch.optim.AdamW(net.parameters(), rate, weight_decay=0.1)
        average = torch.optim.swa_utils.AveragedModel(
            net, multi_avg_fn=torch.optim.swa_utils.get_ema_multi_avg_fn(0.95)
        )
        for step in range(1, steps + 1):
            adam.zero_grad()
            loss(net, count).backward()
            torch.nn.utils.clip_grad_norm_(net.parameters(), 1.0)
            adam.step()
            average.update_parameters(net)
            if validate and step % 20 == 0:
                best = max(best, (logp(average.module)[count:n].mean(), step))
                if step > 1.3 * best[1] + 100:
                    break
        return best[1] if validate else logp(average.module)

    return run(n, run(4 * n // 5, steps, True), False)


def gru(d, marks=False):
    """Shchur et al. 2020: a GRU of 16 units sets a mixture of 4 log-normals; plus a linear skip."""
    centre, spread = np.log(d.x[: d.n]).mean(), np.log(d.x[: d.n]).std()
    past = lags((np.log(d.x) - centre) / spread, 1).clip(-4, 4)
    inputs = torch.tensor(np.column_stack([past] + [d.mark] * marks)).float()
    edges = torch.tensor((np.log(d.edges) - centre) / spread)

    def build():
        width = inputs.shape[1]
        return torch.nn.ModuleList(
            [torch.nn.GRU(width, 16, batch_first=True), torch.nn.Linear(16 + width, 12)]
        )

    def logp(net, rows):
        out = net[1](torch.cat([net[0](inputs[rows])[0], inputs[rows]], -1)).double()
        weights, mean, log_sd = out.chunk(3, -1)
        z = (edges[:, rows, None] - mean - torch.linspace(-1, 1, 4)) / (log_sd - 0.5).exp()
        above = (torch.special.erfc(z / 2**0.5) / 2 * weights.softmax(-1)).sum(-1)
        return ((above[0] - above[1]).clamp_min(1e-16) / above[2]).log()

    def loss(net, count):
        return -logp(
            net, torch.randint(-8, count - 31, (16, 1)).clamp_min(0) + torch.arange(32)
        ).mean()

    whole = torch.no_grad()(lambda net: logp(net, torch.arange(len(d.x))[None])[0].numpy())
    return early_stopped(build, loss, whole, d.n, 0.01, 600)


def hazard(d, hidden):
    """A spike's chance in each tick, from filters on the stimulus and on past spikes.

    With no hidden units it is the Bernoulli GLM; with some, a network GLM (McFarland et al. 2013).
    """
    stimulus, typical = pd.read_csv(d.stimulus), d.x[: d.n].mean() / d.tick
    values = stimulus.value if stimulus.value.min() <= 0 else np.log(stimulus.value)
    drive = np.interp(
        np.arange(0, stimulus.time.iloc[-1] + 2 * d.tick, d.tick), stimulus.time, values
    )

    def filtered(series, count, length, offset):
        u = np.log(np.arange(int(length)) + offset)
        phase = (u[:, None] - u[0]) / (u[-1] - u[0]) * (count + 1) - np.arange(count)
        return signal.fftconvolve(
            series[:, None], 1 + np.cos(np.pi / 2 * phase.clip(-2, 2)), axes=0
        )[: len(series)]

    seen, rows, ends = filtered(drive - drive.mean(), 24, 4 * typical, typical / 2), [], []
    for _, trial in d.table.groupby("trial", sort=False):
        ticks = np.rint(trial.time.to_numpy() / d.tick).astype(int)
        spikes, k = np.bincount(ticks, minlength=len(drive)), np.arange(ticks[0] + 1, ticks[-1] + 1)
        age = k - ticks[np.searchsorted(ticks, k) - 1]
        rows.append(
            np.c_[seen[k], filtered(spikes, 12, 30 * typical, typical / 10)[k - 1], np.log(age)]
        )
        ends.append(spikes[k])
    X, y = np.vstack(rows), np.concatenate(ends)
    first = np.r_[0, np.flatnonzero(y) + 1]
    X = (X - X[: first[d.n]].mean(0)) / X[: first[d.n]].std(0)
    variances, axes = np.linalg.eigh(np.cov(X[: first[d.n]].T))
    X, y = torch.tensor(X @ axes / np.sqrt(variances + 0.01)).float(), torch.tensor(y).float()

    def build():
        linear = torch.nn.Linear(X.shape[1], 1)
        linear.bias.data -= np.log(typical)
        layers = (
            [torch.nn.Linear(X.shape[1], hidden), torch.nn.Softplus(), torch.nn.Linear(hidden, 1)]
            if hidden
            else []
        )
        return torch.nn.ModuleList([linear, torch.nn.Sequential(*layers)])

    def logp(net, rows):
        eta = (net[0](X[rows]) + (net[1](X[rows]) if hidden else 0))[:, 0]
        return y[rows] * eta - torch.nn.functional.softplus(eta)

    def loss(net, count):  # Every spike, and a reweighted sample of the silent ticks
        rows = torch.randint(first[count], (4096,))
        silent = (logp(net, rows) * (1 - y[rows])).mean() * first[count] / count
        return -logp(net, first[1 : count + 1] - 1).mean() - silent

    whole = torch.no_grad()(
        lambda net: np.add.reduceat(logp(net, slice(None)).double().numpy(), first[:-1])
    )
    return early_stopped(build, loss, whole, d.n, 0.03, 1500)
