import polars as pl

from mfcbf_jax.report.comparison_page import comparison_page
from mfcbf_jax.trials.comparison import Score


def test_a_table_of_the_filters_scores_alone_makes_a_page():
    scores = [Score("robust", 10, 0, 0.0, 2, 0.1, 1.5), Score("paper", 10, 7, 0.1, 9, 0.01, 1.2)]
    table = pl.DataFrame([{"robot": "loop 0", "stable": True, "settings": "", **s._asdict()} for s in scores])
    assert "7 of 10" in comparison_page(table)
