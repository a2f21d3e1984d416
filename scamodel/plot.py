"""Pictures of runs and of their solutions. They need matplotlib, which the extra `plot` installs.

Each function draws on `ax`, or else on a new figure, and returns the axes.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import networkx as nx
import numpy as np

from scamodel.errors import ModelError
from scamodel.problem import Problem
from scamodel.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["beam_pattern", "convergence", "graph", "power_allocation"]

_MOST_COLOURS = 10  # beyond matplotlib's cycle, a legend cannot tell the curves apart
_MOST_NAMES, _LONGEST_NAME = 40, 24
_MOST_ARROWS = 300  # each arrow is an object of its own, and slow to draw
_DEPTH_DB = 60


def convergence(
    results: Result | Iterable[Result] | Mapping[Any, Result],
    *,
    quantity: str = "value",
    against: str = "iteration",
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The course of one run, or of several.

    Args:
        results: A `Result`, a list or `Sweep` of them, or a dict from legend labels to them.
        quantity: "value" for the objective, "residual" (on a logarithmic scale) or "step".
        against: "iteration" or "seconds".
        unit: The objective's unit for the axis label, such as "nats".
        ax: The axes to draw on.
    """
    labels = {
        "value": f"objective ({unit})" if unit else "objective",
        "residual": "stationarity residual (relative)",
        "step": "step (share of the best response)",
    }
    _require_choice("quantity", quantity, labels)
    _require_choice("against", against, ("iteration", "seconds"))
    runs = _labelled(results, is_single=isinstance(results, Result))
    if not all(isinstance(result, Result) for _, result in runs):
        raise ModelError("convergence() takes what solve() returns: one Result, or a list or dict of them.")
    ax = _axes(ax)
    crowded: dict[str, Any] = {"color": "C0", "alpha": 0.3} if len(runs) > _MOST_COLOURS else {}
    for label, result in runs:
        heights = getattr(result.history, quantity)
        places = result.history.seconds if against == "seconds" else np.arange(len(heights))
        first = 1 if quantity == "step" else 0  # no step leads to the start
        marker = "." if len(heights) <= 50 else None
        ax.plot(places[first:], heights[first:], marker=marker, label=label, **crowded)
    if quantity == "residual":
        ax.set_yscale("log")
    if against == "iteration":
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="time (s)" if against == "seconds" else "iteration", ylabel=labels[quantity])
    ax.grid(alpha=0.3)
    _legend(ax)
    return ax


def graph(
    problem: Problem | nx.Graph, *, positions: Any = None, unit: str | None = None, ax: Axes | None = None
) -> Axes:
    """The interference graph: an arrow from j to i says that j disturbs i.

    Names are left out above 40 users, and arrowheads above 300 edges.

    Args:
        problem: A `Problem`, or its `graph`, or a part of that.
        positions: Each user's (x, y), as a dict by name or as an array in the users' order. By default,
            neighbours are drawn near each other and the axes, which then mean nothing, are hidden.
        unit: The positions' unit for the axis labels, such as "m".
        ax: The axes to draw on.
    """
    network = problem.graph if isinstance(problem, Problem) else problem
    if not isinstance(network, nx.Graph):
        raise ModelError(f"graph() takes a Problem or its .graph, not a {type(problem).__name__}.")
    places = _layout(network) if positions is None else _places(network, positions)
    ax = _axes(ax)
    is_named, has_arrows = len(network) <= _MOST_NAMES, network.number_of_edges() <= _MOST_ARROWS
    size = 320 if is_named else max(4, 4000 // len(network))
    width = 0.9 if has_arrows else 0.3
    nx.draw_networkx_edges(
        network, places, ax=ax, arrows=has_arrows, node_size=size, edge_color="0.45", width=width
    )
    nx.draw_networkx_nodes(network, places, ax=ax, node_size=size, node_color="#aed0ea" if is_named else "C0")
    for user in network if is_named else ():
        x, y = places[user]
        ax.text(x, y, _short(user), ha="center", va="center", fontsize="small", parse_math=False)
    ax.set_title(f"{len(network)} users, {network.number_of_edges()} edges")
    if positions is None:
        ax.set_axis_off()
    else:
        ax.set(xlabel=f"x ({unit})" if unit else "x", ylabel=f"y ({unit})" if unit else "y")
        ax.set_aspect("equal", adjustable="datalim")
        ax.tick_params(bottom=True, left=True, labelbottom=True, labelleft=True)
    return ax


def power_allocation(powers: Any, *, floor: Any = None, unit: str = "linear", ax: Axes | None = None) -> Axes:
    """Power by carrier or antenna: stacked bars for up to ten links, and a heat map for more.

    Args:
        powers: One link's solved variable or array, or a list of them, or a dict from legend labels to
            them. A link is a scalar, a vector over carriers, or a covariance matrix, whose diagonal is drawn.
            One real matrix that is not declared symmetric holds a link in each row.
        floor: For one link, a height for each bar to stand on. With noise plus interference over the gain,
            this is the picture of water-filling.
        unit: The powers' unit for the axis label, such as "W".
        ax: The axes to draw on.
    """
    is_covariance = isinstance(powers, cp.Expression) and powers.is_hermitian()
    if isinstance(powers, cp.Expression | np.ndarray) and powers.ndim > 1 and not is_covariance:
        value = _value(powers)
        powers = value if value.ndim == 2 and np.iscomplexobj(value) else list(value)
    links = _links(powers)
    values = [value for _, value in links]
    if len({value.shape for value in values}) > 1:
        raise ModelError("power_allocation() needs links of one shape. Draw the others on axes of their own.")
    if values[0].ndim < 2 and any(map(np.iscomplexobj, values)):
        raise ModelError("Powers are real. For a beamformer w, pass abs(w.value) ** 2.")
    table = np.array([np.diag(_covariance(v)).real if v.ndim > 1 else v.ravel() for v in values])
    across, names = "antenna" if values[0].ndim > 1 else "carrier", [name for name, _ in links]
    ticks = None
    if table.shape[1] == 1:
        is_named = isinstance(powers, Mapping) and len(names) <= _MOST_NAMES
        table, across, ticks, names = table.T, "link", names if is_named else None, [None]
    base = np.zeros(table.shape[1]) if floor is None else _value(floor)
    if floor is not None and (len(table) > 1 or base.shape != table.shape[1:]):
        raise ModelError(
            f"floor goes with one link, and needs one height for each of its {table.shape[1]} bars."
        )
    ax, places, power = _axes(ax), np.arange(table.shape[1]), f"power ({unit})"
    if len(table) > _MOST_COLOURS:
        image = ax.imshow(table, aspect="auto", origin="lower", interpolation="nearest", vmin=0)
        ax.figure.colorbar(image, ax=ax, label=power)
        ax.set(xlabel=across, ylabel="link")
        ax.locator_params(integer=True)
        return ax
    if floor is not None:
        ax.bar(places, base, width=0.9, color="0.8", label="floor")
    for k, (name, row) in enumerate(zip(names, table)):
        label = name or (f"link {k}" if len(table) > 1 else None if floor is None else "power")
        bars = ax.bar(places, row, width=0.9, bottom=base, label=label)
        for bar in bars:
            bar.sticky_edges.y[:] = [0]  # or an empty bar on top of a stack would leave no margin above it
        base = base + row
    ax.set(xlabel=across, ylabel=power)
    ax.locator_params(axis="x", integer=True)
    if ticks is not None:
        ax.set_xticks(places, [str(name) for name in ticks])
    _legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def beam_pattern(
    beams: Any, *, spacing: float = 0.5, marks: Iterable[float] = (), ax: Axes | None = None
) -> Axes:
    """The power aᴴ Q a that a uniform linear array radiates towards each angle θ from broadside.

    The steering vector has the entries a[k] = exp(2πj · spacing · k · sin θ). The scale is in dB above one
    unit of power, and ends 60 dB below the peak.

    Args:
        beams: A covariance Q or a beamforming vector w (so Q = w wᴴ), as a solved variable or an array; or a
            list of them, or a dict from legend labels to them.
        spacing: The distance between antennas, in wavelengths.
        marks: Angles in degrees to mark with a dotted line, such as those of protected receivers.
        ax: The axes to draw on.
    """
    if not spacing > 0:
        raise ModelError(f"spacing is a positive number of wavelengths, not {spacing!r}.")
    covariances = [(label, _covariance(value)) for label, value in _links(beams)]
    marked = np.ravel(np.array(marks if np.isscalar(marks) else list(marks), dtype=float))
    angles = np.union1d(np.linspace(-90, 90, 1441), marked)  # a null is narrow: sample its very angle
    ax, peak = _axes(ax), -np.inf
    for label, covariance in covariances:
        steering = np.exp(2j * np.pi * spacing * np.outer(np.sin(np.radians(angles)), range(len(covariance))))
        power = np.sum((steering.conj() @ covariance) * steering, axis=1).real
        decibels = 10 * np.log10(np.maximum(power, 1e-30))
        ax.plot(angles, decibels, label=label)
        peak = max(peak, decibels.max())
    for angle in marked:
        ax.axvline(angle, color="0.3", linestyle=":", linewidth=1)
    ax.set(xlim=(-90, 90), ylim=(peak - _DEPTH_DB, peak + 3), xticks=range(-90, 91, 30))
    ax.set(xlabel="angle from broadside (degrees)", ylabel="radiated power (dB)")
    ax.grid(alpha=0.3)
    _legend(ax, loc="lower left")
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib, which is in scamodel\'s extra "plot". Run pip install ".[plot]" in the '
            "checkout, or pip install matplotlib."
        ) from error
    return pyplot.subplots(figsize=(6, 3.6), layout="constrained")[1]


def _legend(ax: Axes, **placement: Any) -> None:
    if 0 < len(ax.get_legend_handles_labels()[1]) <= _MOST_COLOURS:
        ax.legend(fontsize="small", **placement)


def _require_choice(option: str, given: str, choices: Iterable[str]) -> None:
    if given not in choices:
        raise ModelError(f"{option} must be one of {', '.join(map(repr, choices))}, not {given!r}.")


def _labelled(items: Any, is_single: bool) -> list[tuple[str | None, Any]]:
    """Only a dict gives labels."""
    if isinstance(items, Mapping):
        labelled: list[tuple[str | None, Any]] = [(str(label), item) for label, item in items.items()]
    else:
        labelled = [
            (None, item) for item in ([items] if is_single or not isinstance(items, Iterable) else items)
        ]
    if not labelled:
        raise ModelError("There is nothing to draw: the list or dict is empty.")
    return labelled


def _links(links: Any) -> list[tuple[str | None, np.ndarray]]:
    """An array of matrices, like a list, holds several links."""
    is_single = isinstance(links, cp.Expression | np.ndarray) and links.ndim <= 2
    return [(label, _value(link)) for label, link in _labelled(links, is_single)]


def _value(data: Any) -> np.ndarray:
    if isinstance(data, cp.Expression) and data.value is None:
        raise ModelError(f"{data.name()} has no value to draw. Solve first, or pass result[variable].")
    value = data.value if isinstance(data, cp.Expression) else data
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if not np.issubdtype(array.dtype, np.number):
        raise ModelError(f"Cannot draw a {type(data).__name__}. Pass a solved variable, or result[variable].")
    return array


def _covariance(value: np.ndarray) -> np.ndarray:
    """A covariance as it is, or w wᴴ of a vector."""
    if value.ndim <= 2 and value.size == max(value.shape, default=0) > 1:
        return np.outer(value, value.conj())
    is_square = value.ndim == 2 and value.shape[0] == value.shape[1]
    if not is_square or np.abs(value - value.conj().T).max() > 1e-6 * np.abs(value).max():
        raise ModelError(
            f"An array of shape {value.shape} is neither a vector nor a Hermitian covariance. "
            "For a precoder V, pass V @ V.conj().T."
        )
    return value


def _layout(network: nx.Graph) -> dict[Hashable, Any]:
    undirected = nx.Graph(network.to_undirected(as_view=True))
    if len(network) <= 2 or nx.density(undirected) > 0.5:
        return nx.circular_layout(network)
    if not nx.is_connected(undirected):
        return nx.spring_layout(undirected, seed=0)
    if len(network) <= 200:  # the clearest layout, but it works on all pairs of users
        return nx.kamada_kawai_layout(undirected)
    return nx.spectral_layout(undirected)


def _places(network: nx.Graph, positions: Any) -> dict[Hashable, Any]:
    if isinstance(positions, Mapping):
        missing = [user for user in network if user not in positions]
        if missing:
            raise ModelError(f"positions has no entry for user {missing[0]!r}.")
        positions = [positions[user] for user in network]
    points = _value(positions)
    if points.shape != (len(network), 2):
        raise ModelError(
            f"positions needs (x, y) for each of {len(network)} users, not shape {points.shape}."
        )
    return dict(zip(network, points))


def _short(name: Hashable) -> str:
    text = str(name)
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 3] + "..."
