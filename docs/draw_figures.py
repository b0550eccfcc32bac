"""Draw the two committed pictures: python docs/draw_figures.py"""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.patches import Circle, FancyBboxPatch

from qutip_dqd.__main__ import main

HERE = Path(__file__).parent
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "0.35"


def schematic():
    fig, ax = plt.subplots(figsize=(10, 3.9), layout="constrained")

    def label(x, y, text, **style):
        ax.text(x, y, text, ha="center", va="center", **style)

    def arrow(start, end, colour="black", style="-|>"):
        ax.annotate("", end, start, arrowprops={"arrowstyle": style, "color": colour, "lw": 1.4})

    def box(x, y, width, height, colour):
        corner = (x - width / 2, y - height / 2)
        ax.add_patch(FancyBboxPatch(corner, width, height, "round,pad=0.05", fc=colour, ec=GREY))

    for sign, side in ((-1, "left"), (1, "right")):
        ax.add_patch(Circle((sign * 1.15, 0), 0.6, fc="#cfe5f3", ec=BLUE, lw=1.5))
        label(sign * 1.15, 0.24, f"{side} dot")
        label(sign * 1.15, -0.17, "D", size=17, weight="bold")
        arrow((sign * 1.15, 1.55), (sign * 1.15, 0.62), ORANGE)
        label(sign * 1.15, 1.8, rf"ESR drive $\Delta_{side[0].upper()}$", color=ORANGE)
        arrow((sign * 1.78, 0), (sign * 2.9, 0))
        label(sign * 2.33, 0.42, "tunnel\nrate $W_T$", size="small")
        box(sign * 3.75, 0, 1.6, 0.85, "0.93")
        label(sign * 3.75, 0.24, "channel")
        label(sign * 3.75, -0.17, "C", size=17, weight="bold")
        label(sign * 5.4, 0, "exit\nrate $W_E$", size="small")
        for height, spin in ((0.95, "↑"), (-0.95, "↓")):
            arrow((sign * 4.62, 0.15 * height), (sign * 5.45, height))
            box(sign * 6.2, height, 1.4, 0.85, "#f3ecd2")
            label(sign * 6.2, height + 0.24, f"exit for {spin}")
            label(sign * 6.2, height - 0.17, f"X{spin}", size=17, weight="bold")
    arrow((-0.55, 0), (0.55, 0), BLUE, "<|-|>")
    label(0, -0.42, "exchange\n$J$", color=BLUE, size="small")
    arrow((-1.05, 1.5), (0.68, 0.42), ORANGE, "->")
    label(0.3, 1.2, r"crosstalk $\epsilon$", color=ORANGE, size="small")

    places = {
        "D": "Each dot holds one electron, and microwave (ESR) pulses turn its spin.",
        "C": "After the release, each electron tunnels into its channel, and keeps its spin.",
        "X": "It leaves by the exit for its spin, where a detector counts it.",
        "X↑X↓": "A state names the left electron first. This is left ↑ and right ↓, both detected.",
    }
    for row, (name, text) in enumerate(places.items()):
        ax.text(-4.1, -1.75 - 0.38 * row, name, ha="right", va="center", weight="bold")
        ax.text(-3.9, -1.75 - 0.38 * row, text, va="center")
    ax.set(xlim=(-7.1, 7.1), ylim=(-3.15, 2.1), aspect="equal")
    ax.set_axis_off()
    return fig


if __name__ == "__main__":
    plt.switch_backend("agg")
    schematic().savefig(HERE / "device.png", dpi=130)
    main(["--mesolve", "no", "--plot", str(HERE / "turnstile.png")])
