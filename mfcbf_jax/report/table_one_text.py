"""Our Table I beside the paper's: as rows to read, as CSV and as LaTeX."""

from collections.abc import Sequence

import numpy as np

from mfcbf_jax.paper.published import TABLE, Cell
from mfcbf_jax.report.page import Grid

Values = Sequence[float]  # our least h for each cell of TABLE


def largest_difference(ours: Values, fitted: bool) -> float:
    return max(abs(h - cell.min_h) for cell, h in zip(TABLE, ours, strict=True) if cell.fitted == fitted)


def straight_line_differences(ours: Values) -> tuple[int, float, float]:
    """How the unfitted cells that lie between two fitted ones at their α differ from the paper's.

    Returns:
        Their count; our largest difference; and that of a straight line, which needs no simulation.
    """
    differences = []
    for cell, h in zip(TABLE, ours, strict=True):
        ends = [(end.epsilon, end.min_h) for end in TABLE if end.fitted and end.alpha == cell.alpha]
        if not cell.fitted and len(ends) == 2:
            line = np.interp(cell.epsilon, *np.transpose(ends))
            differences.append((abs(h - cell.min_h), abs(line - cell.min_h)))
    simulated, straight = np.max(differences, axis=0)
    return len(differences), simulated, straight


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
    """Our values in the paper's own grid, α down and ε across: a `tabular` that needs no package."""
    epsilons = sorted({cell.epsilon for cell in TABLE if cell.epsilon})
    rows: dict[float, list[str]] = {}
    for cell, h in zip(TABLE, ours, strict=True):
        value = f"${h:.4f}" + r"^{*}" * cell.fitted + "$"
        spanning = rf"\multicolumn{{{len(epsilons)}}}{{c}}{{{value}}}"
        rows.setdefault(cell.alpha, []).append(value if cell.epsilon else spanning)
    with_margin, without = (
        [" & ".join([f"${alpha:g}$", *row]) + r" \\" for alpha, row in rows.items() if (len(row) > 1) == wide]
        for wide in (True, False)
    )
    lines = [
        "% The least h in rad, simulated. The scenario was fitted to the paper's starred cells.",
        r"\begin{tabular}{@{}c|" + r"@{\hspace{6pt}}l" * len(epsilons) + "@{}}",
        r"\hline",
        " & ".join([r"$\alpha \backslash \epsilon$", *(f"${epsilon:g}$" for epsilon in epsilons)]) + r" \\",
        r"\hline",
        *with_margin,
        r"\hline",
        rf"$\alpha$ & \multicolumn{{{len(epsilons)}}}{{c}}{{$\epsilon = 0$}} \\",
        r"\hline",
        *without,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def comparison_latex(ours: Values) -> str:
    """Each cell beside the paper's."""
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
