"""Example data that ships with the package."""

from importlib.resources import files

import pandas as pd

__all__ = ["load_ais"]


def load_ais() -> pd.DataFrame:
    """Load the Australian Institute of Sport data: 100 female and 102 male athletes.

    Returns
    -------
    DataFrame with 202 rows
        `sex` ("female" or "male"), `sport`, and eleven measurements: `RCC` and `WCC` (red and
        white cell counts), `Hc` (haematocrit, %), `Hg` (haemoglobin, g/dl), `Fe` (plasma
        ferritin), `BMI` (body mass index), `SSF` (sum of skin folds), `Bfat` (body fat, %), `LBM`
        (lean body mass, kg), `Ht` (height, cm) and `Wt` (weight, kg).

    Notes
    -----
    The data are those of Telford and Cunningham (1991), "Sex, sport, and body-size dependency of
    hematology in highly trained athletes", Medicine and Science in Sports and Exercise 23,
    788-794, as published by Cook and Weisberg (1994), "An Introduction to Regression Graphics",
    Wiley. This copy comes from the R package DAAG.

    Examples
    --------
    >>> import pymc_skewt as st
    >>> st.datasets.load_ais().shape
    (202, 13)
    """
    with (files(__name__) / "ais.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, comment="#")
