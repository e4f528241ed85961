"""The race against the peers: run it, and turn its histories into a table and a plot."""

import itertools
import math
import statistics
from collections.abc import Iterator
from pathlib import Path

import cases
from contenders import CONTENDERS, OURS, History
from matplotlib.figure import Figure
from tables import table

BETAS = 1e-2, 1e-4
OUR_SHARE = 0.2  # of a peer's budget; it only matters where the objective never stops falling
MUMPS_UP_TO = 64  # a factorisation cannot be interrupted, and beyond this it takes many minutes


def race(data: Path, budgets: dict[int, float], names: list[str]) -> Iterator[dict]:
    """One record for each case."""
    running = {label: solve for label, solve in CONTENDERS.items() if label != "MUMPS" or min(budgets) <= MUMPS_UP_TO}
    for solve in running.values():  # compile everything
        for name in "pepsi", "blobs", "sequence":
            solve(cases.frames(data, name, 16), cases.options(name, 1e-2), 0.5)
    for (size, budget), name, beta in itertools.product(budgets.items(), names, BETAS):
        if name == "sequence" and beta != BETAS[0]:
            continue
        frames, options = cases.frames(data, name, size), cases.options(name, beta)
        histories = {}
        if size > MUMPS_UP_TO:
            running.pop("MUMPS", None)
        for label, solve in running.items():
            histories[label] = solve(frames, options, budget * OUR_SHARE if label == OURS else budget)
        if "MUMPS" in histories and histories["MUMPS"][0][0] > budget:  # one factorisation no longer fits
            del running["MUMPS"]
        yield {"case": name, "size": size, "beta": beta, "budget": budget, "histories": histories}


def lowest(history: History) -> float:
    return min((objective for _, objective in history), default=math.inf)


def time_to(history: History, objective: float) -> float:
    """When a history first came within 1% of an objective; infinite if it never did."""
    return next((seconds for seconds, value in history if value <= 1.01 * objective), math.inf)


def speed_ups(histories: dict[str, History], peer: str) -> tuple[float, float]:
    """The peer's time over ours, to within 1% of the best objective, and of the lowest that both reach.

    If the peer never comes near the best, the first takes the time for which it ran, and so is a lower bound.
    """
    ours, theirs, best = histories[OURS], histories[peer], min(map(lowest, histories.values()))
    shared = max(lowest(ours), lowest(theirs))
    to_best = min(time_to(theirs, best), theirs[-1][0]) / time_to(ours, best)
    return to_best, time_to(theirs, shared) / time_to(ours, shared) if math.isfinite(shared) else math.nan


def outcome(history: History, best: float, budget: float) -> str:
    if lowest(history) == math.inf:
        return "no step"
    seconds, spent = time_to(history, best), history[-1][0] > 0.95 * budget
    if math.isfinite(seconds):
        return f"{seconds:.2g} s" + ", still falling" * (spent and seconds > history[-1][0] / 2)
    return f"{'out of time' if spent else 'stopped'} at {lowest(history) / best:.3g} J"


def mean(ratios: list[float]) -> str:
    ratios = [ratio for ratio in ratios if not math.isnan(ratio)]
    return f"{statistics.geometric_mean(ratios):.0f} ({min(ratios):.1f})" if ratios else "-"


def report(records: list[dict]) -> str:
    rows, means = [], []
    peers = [peer for peer in CONTENDERS if peer != OURS and any(peer in record["histories"] for record in records)]
    for record in records:
        histories, budget = record["histories"], record["budget"]
        best = min(map(lowest, histories.values()))
        row = [
            record["case"],
            record["size"],
            f"{record['beta']:g}",
            outcome(histories[OURS], best, budget * OUR_SHARE),
        ]
        for peer in peers:
            ratios = speed_ups(histories, peer) if peer in histories else ()
            shown = " / ".join("-" if math.isnan(ratio) else f"{ratio:.0f}" for ratio in ratios)
            row.append(f"{outcome(histories[peer], best, budget)}: **{shown}**" if ratios else "-")
        rows.append(row)
    for size, peer in itertools.product(sorted({record["size"] for record in records}), peers):
        ratios = [speed_ups(r["histories"], peer) for r in records if r["size"] == size and peer in r["histories"]]
        if ratios:
            means.append([size, peer, len(ratios), *(mean(list(column)) for column in zip(*ratios, strict=True))])
    summary = table(
        ["Size", "Peer", "Cases", "To the best objective, at least", "To the lowest that both reach"], means
    )
    return summary + "\n\n" + table(["Case", "Size", "beta", OURS, *peers], rows)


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
        axes.tick_params(which="minor", labelbottom=False)
    figure.axes[0].set_ylabel("lowest objective so far")
    figure.axes[0].legend(fontsize=8)
    figure.savefig(path, dpi=90)
