"""Draw the pictures that the README and the model page show: python docs/draw_figures.py"""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.patches import Circle, FancyBboxPatch

HERE = Path(__file__).parent
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "0.35"


def schematic():
    fig, ax = plt.subplots(figsize=(9, 3.3), layout="constrained")

    def label(x, y, text, **style):
        ax.text(x, y, text, ha="center", va="center", **style)

    def arrow(start, end, colour="black", style="-|>"):
        ax.annotate("", end, start, arrowprops={"arrowstyle": style, "color": colour, "lw": 1.4})

    def box(x, y, width, height, colour):
        corner = (x - width / 2, y - height / 2)
        ax.add_patch(FancyBboxPatch(corner, width, height, "round,pad=0.05", fc=colour, ec=GREY))

    for sign, side in ((-1, "L"), (1, "R")):
        ax.add_patch(Circle((sign * 0.95, 0), 0.6, fc="#cfe5f3", ec=BLUE, lw=1.5))
        label(sign * 0.95, 0, "dot\nD")
        label(sign * 0.95, -0.95, "$T_1$, $T_2$", color=GREY)
        arrow((sign * 0.95, 1.5), (sign * 0.95, 0.62), ORANGE)
        label(sign * 0.95, 1.75, rf"ESR, $\Delta_{side}$", color=ORANGE)
        arrow((sign * 1.58, 0), (sign * 2.4, 0))
        label(sign * 2, 0.3, "$W_T$")
        box(sign * 3.35, 0, 1.8, 0.7, "0.93")
        label(sign * 3.35, 0, "channel\nC")
        label(sign * 3.35, -0.95, "$T_{1,C}$, $T_{2,C}$", color=GREY)
        label(sign * 4.95, 0, "$W_E$")
        for height, spin in ((0.85, "↑"), (-0.85, "↓")):
            arrow((sign * 4.32, 0.1 * height), (sign * 5.2, height))
            box(sign * 5.75, height, 1, 0.6, "#fbe3cf")
            label(sign * 5.75, height, f"exit X{spin}")
        label(sign * 3.35, 1.75, {"L": "left", "R": "right"}[side], weight="bold")
    arrow((-0.35, 0), (0.35, 0), BLUE, "<|-|>")
    label(0, 0.3, "$J$", color=BLUE)
    arrow((-0.85, 1.45), (0.55, 0.5), ORANGE, "->")
    label(0.15, 1.15, r"$\epsilon\,\Delta_L$", color=ORANGE)
    label(
        0,
        -1.6,
        r"The gates to the channels open at $t_\mathrm{ESR}$, the exits at $t_\mathrm{travel}$.",
    )
    ax.set(xlim=(-6.5, 6.5), ylim=(-1.9, 2.1), aspect="equal")
    ax.set_axis_off()
    return fig


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.show = lambda: None
    schematic().savefig(HERE / "device.png", dpi=110)
    quick_start = runpy.run_path(HERE.parent / "examples/1_first_steps/03_turnstile.py")
    quick_start["fig"].savefig(HERE / "turnstile.png", dpi=110)
