"""The race against the peers: run it, and turn its histories into a table and a plot."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import cases
from contenders import CONTENDERS, OURS, History
from matplotlib.figure import Figure
from tables import table

BETAS = 1e-2, 1e-4


def race(data: Path, budgets: dict[int, float], names: list[str]) -> Iterator[dict]:
    """One record for each case. This package gets a third of the peers' budget."""
    for solve in CONTENDERS.values():  # compile everything
        for name in "pepsi", "blobs", "sequence":
            solve(cases.frames(data, name, 16), cases.options(name, 1e-2), 0.5)
    running = dict(CONTENDERS)
    for (size, budget), name, beta in itertools.product(budgets.items(), names, BETAS):
        if name == "sequence" and beta != BETAS[0]:
            continue
        frames, options = cases.frames(data, name, size), cases.options(name, beta)
        histories = {}
        for label, solve in running.items():
            histories[label] = solve(frames, options, budget / 3 if label == OURS else budget)
        if "MUMPS" in histories and histories["MUMPS"][0][0] > budget:  # one factorisation no longer fits
            del running["MUMPS"]
        yield {"case": name, "size": size, "beta": beta, "budget": budget, "histories": histories}


def lowest(history: History) -> float:
    return min((objective for _, objective in history), default=math.inf)


def time_to(history: History, objective: float) -> float:
    """When a history first came within 1% of an objective; infinite if it never did."""
    return next((seconds for seconds, value in history if value <= 1.01 * objective), math.inf)


def speed_up(histories: dict[str, History], peer: str) -> float:
    """The peer's time over ours, to the lowest objective that both reach."""
    ours, theirs = histories[OURS], histories[peer]
    goal = max(lowest(ours), lowest(theirs))
    return time_to(theirs, goal) / time_to(ours, goal) if math.isfinite(goal) else math.nan


def report(records: list[dict]) -> str:
    rows, peers = [], list(CONTENDERS)[1:]
    for record in records:
        histories = record["histories"]
        best = min(map(lowest, histories.values()))
        row = [record["case"], record["size"], f"{record['beta']:g}", f"{best:.3g}"]
        for label in CONTENDERS:
            history = histories.get(label)
            if history is None or lowest(history) == math.inf:
                row.append("-" if history is None else "no step in its budget")
                continue
            seconds = time_to(history, best)
            spent = history[-1][0] > 0.95 * record["budget"] / (3 if label == OURS else 1)
            if math.isfinite(seconds):
                text = f"{seconds:.3g} s" + " (still falling)" * (spent and seconds > 0.8 * history[-1][0])
            else:
                text = f"{'out of time' if spent else 'stopped'} at {lowest(history) / best:.3g} J"
            row.append(text if label == OURS else f"{text}; **{speed_up(histories, label):.0f}x**")
        rows.append(row)
    means = []
    for size in sorted({record["size"] for record in records}):
        row = [size]
        for peer in peers:
            ratios = [speed_up(r["histories"], peer) for r in records if r["size"] == size and peer in r["histories"]]
            ratios = [ratio for ratio in ratios if not math.isnan(ratio)]
            mean = math.exp(sum(map(math.log, ratios)) / len(ratios)) if ratios else 0
            row.append(f"{mean:.0f}x (least {min(ratios):.1f}x)" if ratios else "-")
        means.append(row)
    return table(["Size", *peers], means) + "\n\n" + table(["Case", "Size", "beta", "Best J", *CONTENDERS], rows)


def plot(records: list[dict], path: Path) -> None:
    """Objective against time for each case at 128 pixels, or the size nearest to it, and the first beta."""
    size = min({record["size"] for record in records}, key=lambda size: abs(size - 128))
    shown = [record for record in records if record["size"] == size and record["beta"] == BETAS[0]]
    figure = Figure(figsize=(2.6 * len(shown), 3), layout="constrained")
    for axes, record in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        for label, history in record["histories"].items():
            best = list(itertools.accumulate((value for _, value in history), min))
            axes.loglog([seconds for seconds, _ in history], best, ".-" if len(best) < 30 else "-", label=label)
        axes.set(title=f"{record['case']}, {size} pixels", xlabel="seconds")
    figure.axes[0].set_ylabel("lowest objective so far")
    figure.axes[0].legend(fontsize=8)
    figure.savefig(path, dpi=90)
