"""Draw studies as the paper's figures. Bars are standard errors; a hollow marker has capped runs."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.runs import Study, mean_and_error

STYLES = {
    "SJBR": ("#0072B2", "o", "-"),
    "WMMSE": ("#D55E00", "s", "-"),
    "MDP": ("#009E73", "D", "-"),
    "SCALE": ("#CC79A7", "P", "-"),
    "SCALE one-step": ("#000000", ".", ":"),
    "Gradient, τ = 0": ("#777777", "^", "--"),
    "Gradient, τ = 50": ("#E69F00", "v", "--"),
    "Gradient, τ = 0.1": ("#56B4E9", ">", "--"),
}
CAPPED = "Hollow markers: some runs were capped"


def iterations_by_users(study: Study, path: Path) -> None:
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    axes = figure.subplots()
    _draw(axes, study, "iterations")
    axes.set(
        xlabel="Users", ylabel="Iterations", yscale="log", title="SISO links: iterations to accuracy 1e-6"
    )
    _save(figure, study, path)


def iterations_by_epsilon(studies: Mapping[int, Study], path: Path) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, len(studies), sharey=True, squeeze=False)[0]
    for axes, (users, study) in zip(panels, studies.items()):
        _draw(axes, study, "iterations")
        axes.set(xlabel="ε of step rule (19)", xscale="log", yscale="log", title=f"{users} users")
    panels[0].set_ylabel("Iterations")
    _save(figure, study, path)


def time_and_rate(study: Study, path: Path) -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    labels = {"seconds": "CPU seconds", "rate": "Sum rate in nats", "iterations": "Iterations"}
    for axes, (field, label) in zip(figure.subplots(1, 3), labels.items()):
        _draw(axes, study, field)
        axes.set(xlabel="Terminals", title=label, ylim=(0, None))
    _save(figure, study, path)


def _draw(axes: Axes, study: Study, field: str) -> None:
    for method, by_setting in study.items():
        color, marker, line = STYLES[method]
        x, samples = np.array(list(by_setting)), by_setting.values()
        means, errors = np.array(
            [mean_and_error([getattr(run, field) for run in runs]) for runs in samples]
        ).T
        axes.errorbar(x, means, errors, color=color, marker=marker, linestyle=line, capsize=2, label=method)
        is_capped = np.array([any(run.is_capped for run in runs) for runs in samples])
        axes.plot(x[is_capped], means[is_capped], marker, color=color, markerfacecolor="white", zorder=3)
    axes.grid(alpha=0.3)


def _save(figure: Figure, study: Study, path: Path) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    is_capped = any(run.is_capped for row in study.values() for runs in row.values() for run in runs)
    figure.legend(
        handles,
        labels,
        loc="outside lower center",
        ncols=4,
        frameon=False,
        title=CAPPED if is_capped else None,
    )
    figure.savefig(path, dpi=120)
    print(f"\nSaved {path}", flush=True)
