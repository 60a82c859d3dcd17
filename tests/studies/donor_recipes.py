"""Draws the designs of docs/designs.md: a row for each donor, a mark for each sample."""

from pathlib import Path

import matplotlib.pyplot as plt

FIGURES = Path(__file__).resolve().parents[2] / "docs" / "figures"
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#555555"
ARMS = {"placebo": BLUE, "drug": ORANGE}
DISEASE = {"healthy": BLUE, "ill": ORANGE}

# The columns; the groups of donors; and for each of six donors, how many samples it has in each column.
RECIPES = {
    "pairs": (["control", "treated"], {"": GREY}, ["11", "11", "10", "11", "01", "11"]),
    "arms": (["before", "after"], ARMS, ["11"] * 6),
    "time": (["day 0", "day 1", "day 3", "day 7"], ARMS, ["1111", "1101", "1111", "1111", "1110", "1111"]),
    "regions": (["cortex", "striatum", "cerebellum"], DISEASE, ["111", "110", "100", "111", "011", "101"]),
    "replicates": (["runs of one library"], DISEASE, ["2", "4", "1", "3", "2", "4"]),
}


def draw(columns, groups, donors):
    figure, ax = plt.subplots(figsize=(2.2 + 0.9 * max(len(columns), 2), 2.1), layout="constrained")
    size = len(donors) // len(groups)
    for row, counts in enumerate(donors):
        color = list(groups.values())[row // size]
        ax.barh(row, len(columns) - 0.1, 0.8, left=-0.45, color=color, alpha=0.12)
        for column, count in enumerate(map(int, counts)):
            places = [column + 0.15 * (i - (count - 1) / 2) for i in range(count)]
            ax.scatter(places, [row] * count, s=70, color=color)
    for i, (name, color) in enumerate(groups.items()):
        ax.text(len(columns) - 0.45, (i + 0.5) * size - 0.5, name, color=color, va="center", weight="bold")
    ax.set_xticks(range(len(columns)), columns)
    ax.set_yticks(range(len(donors)), [f"donor {i + 1}" for i in range(len(donors))])
    ax.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(donors) - 0.5, -0.5), frame_on=False)
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    return figure


if __name__ == "__main__":
    for name, recipe in RECIPES.items():
        draw(*recipe).savefig(FIGURES / f"design_{name}.png", dpi=90)
