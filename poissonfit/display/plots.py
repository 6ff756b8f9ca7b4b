"""Plots of counts, models, residuals and profiles. The arguments follow lmfit's."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeAlias, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from poissonfit.adapters.model_facts import is_sum
from poissonfit.common import Array, InputError, import_extra
from poissonfit.display.picture import Picture, drawable, literal
from poissonfit.inference.interval import Interval
from poissonfit.problem.evaluation import evaluate, evaluate_components
from poissonfit.problem.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Style: TypeAlias = Mapping[str, Any] | None
_P = ParamSpec("_P")
_R = TypeVar("_R")


class FitStyle(TypedDict, total=False):
    """The keywords of `plot_fit`, for methods that pass them on."""

    ax: Axes | None
    datafmt: str
    fitfmt: str
    initfmt: str
    xlabel: str | None
    ylabel: str | None
    yerr: ArrayLike | None
    numpoints: int | ArrayLike | None
    data_kws: Style
    fit_kws: Style
    init_kws: Style
    ax_kws: Style
    show_init: bool
    parse_complex: str
    title: str | None
    log: bool
    components: bool


def as_method(
    draw: Callable[Concatenate[Problem, Mapping[str, float], _P], _R],
    subject: Callable[[Any], tuple[Problem, Mapping[str, float]]],
) -> Callable[Concatenate[Any, _P], _R]:
    """Return a plot as a method, with the same signature. `subject` says what an object draws."""

    def method(self: Any, /, *args: _P.args, **options: _P.kwargs) -> _R:
        return draw(*subject(self), *args, **options)

    _, values, *rest = (signature := inspect.signature(draw)).parameters.values()
    own = values.replace(name="self", annotation=values.empty)
    vars(method)["__signature__"] = signature.replace(parameters=[own, *rest])
    method.__name__, method.__qualname__, method.__doc__ = (
        draw.__name__,
        draw.__name__,
        draw.__doc__,
    )
    return method


def pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot")


def _axes(ax: Any, ax_kws: Style = None) -> Axes:
    plt = pyplot()
    own: Axes = ax if ax is not None else plt.axes(**ax_kws) if ax_kws else plt.gca()
    return own


def _picture(problem: Problem, values: Mapping[str, float]) -> Picture:
    picture = Picture(drawable(problem), values)
    if len(picture.coordinates.names) > 2:
        raise InputError(
            "data: plots have at most two dimensions. Sum result.data and result.best_fit over "
            "the other axes, and draw those."
        )
    return picture


def _styled(own: dict[str, Any], user: Style, fmt: str = "") -> dict[str, Any]:
    """Return our style, less what the user's keywords or format string decide."""
    normalise = import_extra("matplotlib.cbook", "plot").normalize_kwargs
    line = import_extra("matplotlib.lines", "plot").Line2D
    if set(fmt) & set("bgrcmykwC"):
        own = {key: value for key, value in own.items() if key != "color"}
    return own | dict(normalise(dict(user or {}), line))


def plot_fit(
    problem: Problem,
    values: Mapping[str, float],
    ax: Axes | None = None,
    datafmt: str = "o",
    fitfmt: str = "-",
    initfmt: str = "--",
    xlabel: str | None = None,
    ylabel: str | None = None,
    yerr: ArrayLike | None = None,
    numpoints: int | ArrayLike | None = None,
    data_kws: Style = None,
    fit_kws: Style = None,
    init_kws: Style = None,
    ax_kws: Style = None,
    show_init: bool = False,
    parse_complex: str = "abs",
    title: str | None = None,
    *,
    log: bool = False,
    components: bool = True,
) -> Axes:
    """Draw the counts with 68 % Garwood error bars, and the model.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
    datafmt, fitfmt, ..., title : optional
        As for lmfit's ``plot_fit``.
    log : bool, optional
        Whether the axis of counts is logarithmic.
    components : bool, optional
        Whether to draw the components of a sum.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = pf.fit(lambda x, c: c, [0, 2, 5], x=[0, 1, 2], c=1).plot_fit(log=True)
    """
    problem = drawable(problem)
    picture, ax = _picture(problem, values), _axes(ax, ax_kws)
    names, edges, points = picture.coordinates
    if len(names) == 2:
        _map(ax, picture, picture.observed, picture.label, _count_colours(picture, log))
        if picture.model.ndim == 2 and min(picture.model.shape) > 1 and np.ptp(picture.model) > 0:
            ax.contour(*points, picture.model, levels=5, colors="white", linewidths=0.8)
        ax.set(
            xlabel=xlabel or picture.axis_labels[0],
            ylabel=ylabel or picture.axis_labels[1],
            title=title or "data and model",
        )
        return ax

    (x,) = points
    dense, factor = picture.smooth(problem, values, numpoints)

    def draw(expected: Array, fmt: str, own: dict[str, Any], user: Style = None) -> None:
        style = _styled(own, user, fmt)
        if dense:
            ax.plot(dense[names[0]], factor * expected, fmt, **style)
        elif edges is None:
            ax.plot(np.sort(x), picture.scaled(expected)[np.argsort(x)], fmt, **style)
        else:
            heights = picture.scaled(expected)
            style.setdefault("drawstyle", "steps-post")
            ax.plot(edges[0], np.r_[heights, heights[-1]], fmt, **style)

    bars = picture.bars if yerr is None else np.broadcast_to(yerr, picture.bars.shape)
    _draw_counts(ax, picture, bars, datafmt, data_kws, log)
    draw(
        evaluate(problem, values, dense),
        fitfmt,
        {"color": "C3", "label": "best fit", "zorder": 4},
        fit_kws,
    )
    if show_init:
        draw(
            evaluate(problem, {}, dense),
            initfmt,
            {"color": "0.5", "label": "initial fit"},
            init_kws,
        )
    if components and len(problem.model.components) > 1 and is_sum(problem.model):
        parts = evaluate_components(problem, values, dense)
        for number, (name, part) in enumerate(parts.items()):
            label = literal(name.rstrip("_") or name) if len(parts) <= 8 else None
            draw(
                part,
                "--",
                {
                    "color": f"C{(0, 2, 1, 4, 5, 6, 8, 9)[number % 8]}",
                    "label": label,
                    "linewidth": 1,
                    "zorder": 3,
                },
            )
    ax.set(xlabel=xlabel or picture.axis_labels[0], ylabel=ylabel or picture.label)
    if title:
        ax.set_title(title)
    ax.legend()
    return ax


def _marker_size(picture: Picture) -> float:
    return 3.5 if picture.used.size <= 300 else 1.5


def _draw_counts(ax: Any, picture: Picture, bars: Array, fmt: str, user: Style, log: bool) -> None:
    (x,), heights = picture.coordinates.points, picture.observed
    size = _marker_size(picture)
    if log:
        tops = heights + bars[1]
        lowest = 0.1 * np.nanmin(np.where(heights > 0, heights, np.where(tops > 0, tops, np.nan)))
        ax.set_yscale("log")
        ax.set_ylim(lowest, 2 * np.nanmax(tops))
        # Zero is off a logarithmic axis, so empty bins are drawn along its foot.
        empty = heights <= 0
        foot = np.full(empty.sum(), 1.15 * lowest)
        ax.plot(
            x[empty],
            foot,
            "v",
            color="0.3",
            markersize=size,
            label=("empty" if picture.label.startswith("counts") else "0 or less")
            if empty.any()
            else None,
        )
    for chosen, colour, label in (
        (picture.used, "k", "data"),
        (~picture.used, "0.7", "not fitted"),
    ):
        chosen = chosen & np.isfinite(heights)
        if chosen.any():
            own = {
                "color": colour,
                "markersize": size,
                "ecolor": "0.6",
                "elinewidth": size / 5,
                "label": label,
            }
            style = _styled(own, user, fmt) if label == "data" else own
            ax.errorbar(
                x[chosen],
                heights[chosen],
                bars[:, chosen],
                fmt=fmt if label == "data" else "o",
                **style,
            )


def plot_residuals(
    problem: Problem,
    values: Mapping[str, float],
    ax: Axes | None = None,
    datafmt: str = "o",
    yerr: ArrayLike | None = None,
    data_kws: Style = None,
    fit_kws: Style = None,
    ax_kws: Style = None,
    parse_complex: str = "abs",
    title: str | None = None,
) -> Axes:
    """Draw each bin's signed residual. The arguments are those of lmfit's method.

    Examples
    --------
    >>> ax = pf.fit(lambda x, c: c, [0, 2, 5], x=[0, 1, 2], c=1).plot_residuals()
    """
    picture, ax = _picture(problem, values), _axes(ax, ax_kws)
    names, _, points = picture.coordinates
    if len(names) == 2:
        reach = max(3.0, np.abs(picture.residuals[np.isfinite(picture.residuals)]).max(initial=0.0))
        colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        _map(ax, picture, picture.residuals, picture.residual_label, colours)
    else:
        ax.axhline(0, **_styled({"color": "C3", "linewidth": 1}, fit_kws))
        style = _styled({"color": "k", "markersize": _marker_size(picture)}, data_kws, datafmt)
        ax.plot(points[0], picture.residuals, datafmt, **style)
        ax.set(xlabel=picture.axis_labels[0], ylabel=picture.residual_label.replace(" ", "\n"))
    if title:
        ax.set_title(title)
    return ax


def plot(
    problem: Problem,
    values: Mapping[str, float],
    datafmt: str = "o",
    fitfmt: str = "-",
    initfmt: str = "--",
    xlabel: str | None = None,
    ylabel: str | None = None,
    yerr: ArrayLike | None = None,
    numpoints: int | ArrayLike | None = None,
    fig: Figure | None = None,
    data_kws: Style = None,
    fit_kws: Style = None,
    init_kws: Style = None,
    ax_res_kws: Style = None,
    ax_fit_kws: Style = None,
    fig_kws: Style = None,
    show_init: bool = False,
    parse_complex: str = "abs",
    title: str | None = None,
    *,
    log: bool = False,
    components: bool = True,
) -> Figure:
    """Draw `plot_fit` and `plot_residuals`; in two dimensions, three maps. Return the figure.

    The arguments are those of lmfit's ``plot``, with ``log`` and ``components``.

    Examples
    --------
    >>> figure = pf.fit(lambda x, c: c, [0, 2, 5], x=[0, 1, 2], c=1).plot()
    """
    picture = _picture(problem, values)
    is_map = len(picture.coordinates.names) == 2
    if fig is None:
        own = {"figsize": (12.5, 3.8) if is_map else (6.4, 5.6), "layout": "constrained"}
        fig = pyplot().figure(**own | dict(fig_kws or {}))
    if is_map:
        panels, colours = fig.subplots(1, 3, sharex=True, sharey=True), _count_colours(picture, log)
        _map(panels[0], picture, picture.observed, picture.label, colours)
        _map(panels[1], picture, picture.model, picture.label, colours)
        plot_residuals(problem, values, panels[2])
        for panel, name in zip(panels, ("data", "model", "residuals"), strict=True):
            panel.set(
                title=name, xlabel=xlabel or panel.get_xlabel(), ylabel=ylabel or panel.get_ylabel()
            )
        if title:
            fig.suptitle(title)
        return fig
    grid = fig.add_gridspec(2, 1, height_ratios=[1, 4])
    above = fig.add_subplot(grid[0], **(ax_res_kws or {}))
    below = fig.add_subplot(grid[1], sharex=above, **(ax_fit_kws or {}))
    plot_fit(
        problem,
        values,
        below,
        datafmt,
        fitfmt,
        initfmt,
        xlabel,
        ylabel,
        yerr,
        numpoints,
        data_kws,
        fit_kws,
        init_kws,
        show_init=show_init,
        log=log,
        components=components,
    )
    plot_residuals(problem, values, above, datafmt, data_kws=data_kws, title=title)
    above.set_xlabel("")
    above.tick_params(labelbottom=False)
    return fig


def _count_colours(picture: Picture, log: bool) -> dict[str, Any]:
    colours = import_extra("matplotlib.colors", "plot")
    top = max(np.nanmax(picture.observed), np.nanmax(picture.model), 1e-300)
    if not log:
        return {"norm": colours.Normalize(0, top)}
    # Linear below one count, so that empty bins have a colour too.
    return {"norm": colours.SymLogNorm(1 / picture.unit.max(), vmin=0, vmax=top)}


def _map(ax: Any, picture: Picture, heights: Array, label: str, colours: dict[str, Any]) -> None:
    _, edges, points = picture.coordinates
    heights = np.where(picture.used, heights, np.nan)
    if edges is not None:
        drawn = ax.pcolormesh(*edges, heights.T, **colours)
    elif heights.ndim == 2:
        drawn = ax.pcolormesh(*points, heights, shading="nearest", **colours)
    else:
        drawn = ax.scatter(*points, c=heights, marker="s", **colours)
    ax.figure.colorbar(drawn, ax=ax, label=label)
    ax.set(xlabel=picture.axis_labels[0], ylabel=picture.axis_labels[1])


def plot_profile(
    name: str, x: Array, rise: Array, interval: Interval, stderr: float | None, ax: Any
) -> Any:
    """Draw a profile, with the interval at a rise of 1."""
    ax = pyplot().subplots()[1] if ax is None else ax
    ax.plot(x, rise, color="C0", label="profile")
    if stderr:
        ax.plot(x, ((x - interval.value) / stderr) ** 2, "--", color="0.5", label="HESSE parabola")
    ends = np.clip([interval.lower, interval.upper], x.min(), x.max())
    ax.axvspan(*ends, color="C0", alpha=0.15, linewidth=0, label=f"{interval:.5g}")
    ax.axhline(1, color="k", linewidth=0.6)
    top = 1.05 * max(rise[np.isfinite(rise)].max(), 1.5)
    ax.set(xlabel=literal(name), ylabel="rise in cost", ylim=(min(0, rise.min()), top))
    ax.legend()
    return ax


def grid(fig: Any, count: int) -> list[Any]:
    """Size a figure for `count` panels, and return them."""
    columns = max(1, count if count <= 4 else math.ceil(math.sqrt(count)))
    rows = max(1, math.ceil(count / columns))
    fig.set_size_inches(max(4 * columns, 5), 3.3 * rows)
    fig.set_layout_engine("constrained")
    return [fig.add_subplot(rows, columns, position + 1) for position in range(count)]
