"""The figures of `paper.py`. Bars reach two Monte Carlo errors to each side."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

COLOURS = {"cram": "#d55e00", "split_80": "#0072b2", "split_60": "#56b4e9", "split_80_capped": "#666666"}
TITLES = {
    "mean_truth": "true value of the policy",
    "bias": "bias",
    "rmse": "RMSE",
    "coverage": "coverage of the 95% interval",
}
MARKERS = [("o", "#009e73", -0.15), ("s", "#cc79a7", 0.15)]
MARKS = {"bias": 0, "coverage": 0.95}


def plain_log_ticks(axis: object) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def panel(axes: Axes, frame: pd.DataFrame, key: str, measure: str) -> None:
    levels, estimators = list(frame[key].unique()), frame.groupby("estimator", sort=False)
    for index, (name, rows) in enumerate(estimators):
        places = np.array([levels.index(level) for level in rows[key]]) + 0.12 * (index - (len(estimators) - 1) / 2)
        errors = 2 * rows.get(f"{measure}_mc_error", 0 * rows[measure])
        style = "o" if key == "algorithm" else "o-"
        axes.errorbar(
            places, rows[measure], errors, fmt=style, color=COLOURS[name.removesuffix("_ipw")], label=name, ms=4, lw=1
        )
    axes.set_xticks(range(len(levels)), [str(level).removeprefix("linear_") for level in levels])
    axes.set_xlim(-0.5, len(levels) - 0.5)
    axes.set_title(TITLES[measure], fontsize=10)
    axes.set_xlabel({"algorithm": "", "steps": "T", "dataset.beta": "β", "clipping.decay": "η"}[key])
    axes.spines[["top", "right"]].set_visible(False)
    if measure in MARKS:
        axes.axhline(MARKS[measure], color="black", lw=0.6, ls=":")
    if measure == "rmse":
        axes.set_yscale("log")
        axes.set_ylim(frame.rmse.min() / 1.5, frame.rmse.max() * 2)
        plain_log_ticks(axes.yaxis)


def grid(frame: pd.DataFrame, key: str, row_key: str | None = None) -> Figure:
    groups = list(frame.groupby(row_key, sort=False)) if row_key else [("", frame)]
    figure = Figure((12, 0.5 + 2.3 * len(groups)), layout="constrained")
    for (level, rows), row in zip(groups, figure.subplots(len(groups), 4, squeeze=False), strict=True):
        for axes, measure in zip(row, TITLES, strict=True):
            panel(axes, rows, key, measure)
        row[0].set_ylabel(f"β = {level}" if row_key == "dataset.beta" else level)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def methods(frame: pd.DataFrame) -> Figure:
    return grid(frame, "algorithm")


def steps(frame: pd.DataFrame) -> Figure:
    return grid(frame, "steps", "dataset.beta")


def signal(frame: pd.DataFrame) -> Figure:
    return grid(frame, "dataset.beta", "algorithm")


def decay(frame: pd.DataFrame) -> Figure:
    return grid(frame, "clipping.decay", "algorithm")


def real(frame: pd.DataFrame) -> Figure:
    tables = list(frame.table.unique())
    figure = Figure((12, 1.4 + 0.25 * len(tables)), layout="constrained")
    panels = [
        ("split_80", "value_ratio", "true value, split_80 / cram", 1),
        ("split_80", "ratio", "RMSE, split_80 / cram", 1),
        ("cram", "coverage", "coverage of cram", 0.95),
        ("split_80", "coverage", "coverage of split_80", 0.95),
    ]
    for axes, (estimator, measure, title, mark) in zip(figure.subplots(1, 4, sharey=True), panels, strict=True):
        algorithms = frame[frame.estimator == estimator].groupby("algorithm", sort=False)
        for (name, rows), (style, colour, shift) in zip(algorithms, MARKERS, strict=False):
            places = [tables.index(table) + shift for table in rows.table]
            axes.plot(rows[measure], places, style, color=colour, ms=4, label=name)
        axes.axvline(mark, color="black", lw=0.6, ls=":")
        axes.set_title(title, fontsize=10)
        axes.grid(axis="y", color="#eeeeee")
        if measure == "ratio":
            axes.set_xscale("log")
            plain_log_ticks(axes.xaxis)
    figure.axes[0].set_yticks(range(len(tables)), tables, parse_math=False)
    figure.axes[0].invert_yaxis()
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure
