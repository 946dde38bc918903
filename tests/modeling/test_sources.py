"""Totals that users made themselves, in the tables and arrays that they have."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import need_module

from pyomo_private import PrivacyError, PrivateParam, reveal

LONG = {"branch": ["N", "N", "S", "S"], "week": [1, 2, 1, 2], "n": [5, 6, 7, 8]}
TOTALS = {("N", 1): 5, ("N", 2): 6, ("S", 1): 7, ("S", 2): 8}
SERIES = pd.DataFrame(LONG).set_index(["branch", "week"])["n"]


def read(data, sets=(["N", "S"], [1, 2]), later=False):
    m = pyo.ConcreteModel()
    m.d = PrivateParam(*sets, sensitivity=1, **({} if later else {"initialize": data}))
    if later:
        m.d.store_values(data)
    return reveal(m).d.extract_values()


@pytest.mark.parametrize("later", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda: need_module("polars").DataFrame(LONG),
        lambda: need_module("pyarrow").table(LONG),
        lambda: need_module("xarray").DataArray.from_series(SERIES),
        SERIES.unstack,
        SERIES.to_frame,
    ],
)
def test_a_labelled_table_is_read_by_its_keys(make, later):
    assert read(make(), later=later) == TOTALS


def test_an_array_is_read_by_position():
    assert (
        read([5, 6], [range(2)], later=True)
        == read(np.array([5, 6]), [range(2)], later=True)
        == {0: 5, 1: 6}
    )
    assert read(np.array([[5, 6], [7, 8]]), [range(2)] * 2)[1, 0] == 7
    assert read(need_module("polars").Series([5, 6]), [range(2)]) == {0: 5, 1: 6}


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: np.ones((2, 2)), r"shape \(2, 2\), whose keys are positions.*DataFrame"),
        (lambda: pd.DataFrame(LONG), "only numbers its rows.*set_index"),
        (SERIES.swaplevel, "another order"),
        (lambda: SERIES.groupby("branch").sum(), "It has 1 part"),
        (lambda: SERIES.rename(str.lower, level=0), "letter case"),
        (lambda: need_module("polars").DataFrame(LONG).drop("week"), "Select 2 for the keys"),
        (lambda: need_module("polars").LazyFrame(LONG), "polars LazyFrame.*in memory"),
        (lambda: need_module("xarray").Dataset.from_dataframe(SERIES.to_frame()), "xarray Dataset"),
    ],
)
def test_a_table_that_cannot_be_read_gets_the_real_cause(make, cause):
    with pytest.raises(PrivacyError, match=cause):
        read(make())
