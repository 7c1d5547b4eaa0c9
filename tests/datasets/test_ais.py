"""The shipped AIS data is the published table."""

import pytest

import pymc_skewt as st

# Column totals of the copy in R's sn package, which is independent of ours. It has a second
# decimal in WCC and Wt, where ours has one, so those totals differ by 0.05.
TOTALS = {
    "RCC": 953.16,
    "WCC": 1435.95,
    "Hc": 8704.5,
    "Hg": 2942.4,
    "Fe": 15529,
    "BMI": 4637.09,
    "SSF": 13942.4,
    "Bfat": 2728.5,
    "LBM": 13104.49,
    "Ht": 36381,
    "Wt": 15151.65,
}


def test_ais_has_the_published_rows_and_columns():
    ais = st.datasets.load_ais()
    assert list(ais.columns) == ["sex", "sport", *TOTALS]
    assert ais["sex"].value_counts().to_dict() == {"female": 100, "male": 102}
    assert ais["sport"].nunique() == 10
    assert ais[list(TOTALS)].sum().to_dict() == pytest.approx(TOTALS, abs=0.051)
