"""Tables and plots of the stored results of `benchmarks.paper`, for the pages in nbs/evidence."""

import math
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns

from benchmarks.paper import Experiments
from benchmarks.runner import RESULTS, load, summarise

NOISE_DRAWS = 400
BOXES = {"whis": (2.5, 97.5), "showfliers": False}
COLOURS = {  # by the first word of a case's name
    "after": "#E69F00",
    "subsample": "#E69F00",
    "ensemble": "#0072B2",
    "adaptive": "#009E73",
    "non-private": "#999999",
}


def stored(name: str, zeta: float, constants: str = "paper", results: Path = RESULTS) -> pd.DataFrame:
    """An experiment's runs at one budget, in the order of its plan.

    Each noiseless value is repeated with many draws of its Gaussian noise, so that the noise adds next to
    nothing to the simulation error.
    """
    table = load(name, results)
    table = table[table["zeta"].fillna(zeta).isin([zeta, math.inf])] if "zeta" in table else table
    if "noiseless" in table:
        sd = table[f"{constants}_sd"].fillna(0) / zeta
        table = table.assign(noise_sd=sd.where(table["noiseless"].notna()))
        table = table.loc[table.index.repeat(np.where(sd > 0, NOISE_DRAWS, 1))].reset_index(drop=True)
        noisy = table["noiseless"] + table["noise_sd"] * np.random.default_rng(0).standard_normal(len(table))
        table["estimate"] = noisy.fillna(table["estimate"]) if "estimate" in table else noisy
    order = {case: place for place, case in enumerate(getattr(Experiments(), name)())}
    table = table.sort_values("case", key=lambda cases: cases.map(order), kind="stable")
    return table.assign(case=table["case"].str.removesuffix(f", zeta {zeta}"))


def accuracy(name: str, zeta: float, results: Path = RESULTS) -> pd.DataFrame:
    """Bias, sd, RMSE and coverage of every case, noise included, and the RMSE with the tight constants."""
    paper, tight = (stored(name, zeta, constants, results) for constants in ("paper", "tight"))
    table = summarise(paper).assign(runs=paper.groupby("case")["run"].nunique()).drop(columns="mean")
    table.insert(1, "sd before noise", paper.groupby("case")["noiseless"].std(ddof=0))
    table["rmse, tight"] = summarise(tight)["rmse"].filter(regex="^ensemble")
    return table


def against_published(name: str, zeta: float, results: Path = RESULTS) -> pd.DataFrame:
    """Our mean and sd beside the published ones. `gap` names those more than three standard errors apart.

    The paper's estimators are compared before their noise, and the earlier methods with theirs.
    """
    runs = stored(name, zeta, results=results).drop_duplicates(["case", "run"])
    values = runs["noiseless"].fillna(runs["estimate"]).groupby(runs["case"], sort=False)
    published = pd.read_csv(RESULTS / "published.csv", comment="#", index_col="case")
    published = published[(published["experiment"] == name) & (published["zeta"] == zeta)]
    published = published.rename(columns={"mean": "mean published"})
    table = values.agg(["size", "mean", "std"]).join(published, how="inner")
    ours, theirs, rounding = table["size"], 25, table["rounded_to"] ** 2 / 12
    mean_se = np.sqrt(table["std"] ** 2 / ours + table["sd"] ** 2 / theirs + rounding)
    log_sd_se = np.sqrt(0.5 / (ours - 1) + 0.5 / (theirs - 1) + rounding / table["sd"] ** 2)
    apart = pd.DataFrame(
        {
            "mean": (table["mean"] - table["mean published"]).abs() > 3 * mean_se,
            "sd": np.log(table["std"] / table["sd"]).abs() > 3 * log_sd_se,
        }
    )
    shown = {
        "mean": table["mean"],
        "published mean": table["mean published"],
        "sd": table["std"],
        "published sd": table["sd"],
        "noise sd": runs.groupby("case")["noise_sd"].first().where(lambda sd: sd > 0),
        "published noise sd": table["noise_sd"],
        "gap": apart.apply(lambda row: " and ".join(row.index[row]), axis="columns"),
    }
    return pd.DataFrame(shown, index=table.index).dropna(axis="columns", how="all")


def show(table: pd.DataFrame) -> pd.DataFrame:
    """A table to print: four decimals, and blanks for what does not apply."""

    def cell(value: Any) -> str:
        return "" if pd.isna(value) else f"{value:.4f}" if isinstance(value, float) else str(value)

    return table.map(cell)


def verdict(table: pd.DataFrame) -> str:
    """Say which of dpate's cases an earlier method beats by two standard errors, given `accuracy`."""
    earlier = table["rmse"].filter(regex="^after")
    best, ours = earlier.idxmin(), table.filter(regex="^(ensemble|adaptive)", axis="index")
    log_ratio = np.log(ours["rmse"] / earlier[best])
    spread = table["sd before noise"].fillna(table["sd"]) ** 2  # noise added later is known almost exactly
    variance = (
        spread * (spread / 2 + table["bias"] ** 2) / (table["runs"] * table["rmse"] ** 4)
    )  # of log RMSE
    margin = 2 * np.sqrt(variance[ours.index] + variance[best])
    groups = {
        "It is **better** than": log_ratio > margin,
        "It is too close to call against": log_ratio.abs() <= margin,
        "It is **worse** than": log_ratio < -margin,
    }
    lines = [f"- {words}: {'; '.join(ours.index[rows])}." for words, rows in groups.items() if rows.any()]
    return "\n".join([f"By RMSE, the best earlier method here is the one {best}.\n", *lines])


def box_plot(
    runs: pd.DataFrame, title: str, limits: tuple[float, float] | None = None, ax: Any = None
) -> None:
    """One box for each case, with whiskers at the 2.5% and 97.5% points and the true effect as a line."""
    ax = ax or plt.subplots(figsize=(8, 1.2 + 0.32 * runs["case"].nunique()), layout="constrained")[1]
    palette = {case: COLOURS[case.split()[0]] for case in runs["case"].unique()}
    sns.boxplot(runs, x="estimate", y="case", hue="case", palette=palette, legend=False, ax=ax, **BOXES)
    truth = ax.axvline(runs["truth"].iloc[0], color="black", linestyle="--", label="true effect")
    ax.set(xlabel="estimated effect", ylabel="", title=title, xlim=limits)
    ax.legend(handles=[truth])
