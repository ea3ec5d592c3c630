"""Our Table I beside the paper's: as rows to read, as CSV and as LaTeX."""

from collections.abc import Sequence

from mfcbf_jax.paper.published import TABLE, Cell
from mfcbf_jax.report.page import Grid

Values = Sequence[float]  # our least h for each cell of TABLE


def largest_difference(ours: Values, fitted: bool) -> float:
    return max(abs(h - cell.min_h) for cell, h in zip(TABLE, ours, strict=True) if cell.fitted == fitted)


def matching_signs(ours: Values) -> int:
    return sum((h < 0) == (cell.min_h < 0) for cell, h in zip(TABLE, ours, strict=True))


def comparison(ours: Values, minus: str = "−") -> Grid:
    def signed(value: float) -> str:
        return f"{round(value, 4) + 0.0:+.4f}".replace("-", minus)

    return Grid(
        ("α", "ε", "paper", "ours", "difference", "cell"),
        [
            (f"{c.alpha:g}", f"{c.epsilon:g}", signed(c.min_h), signed(h), signed(h - c.min_h), _role(c))
            for c, h in zip(TABLE, ours, strict=True)
        ],
    )


def table_csv(ours: Values) -> str:
    rows = (f"{c.alpha:g},{c.epsilon:g},{h}\n" for c, h in zip(TABLE, ours, strict=True))
    return "alpha,epsilon,min_h\n" + "".join(rows)


def comparison_csv(ours: Values) -> str:
    rows = (
        f"{c.alpha:g},{c.epsilon:g},{c.min_h},{h},{h - c.min_h},{_role(c)}\n"
        for c, h in zip(TABLE, ours, strict=True)
    )
    return "alpha,epsilon,paper,min_h,difference,cell\n" + "".join(rows)


def table_latex(ours: Values) -> str:
    """A `tabular` that needs no package."""
    lines = [
        "% The least h in rad. Ours is simulated, in a scenario fitted to the cells marked so.",
        r"\begin{tabular}{rlrrrl}",
        r"\hline",
        r"$\alpha$ & $\epsilon$ & Paper & Simulated & Difference & Cell \\",
        r"\hline",
        *(
            " & ".join([*(f"${number}$" for number in row[:-1]), f"{row[-1]}"]) + r" \\"
            for row in comparison(ours, minus="-").rows
        ),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _role(cell: Cell) -> str:
    return "fitted" if cell.fitted else "predicted"
