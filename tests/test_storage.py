"""Working state is stored in one way, and only if it can be read back."""

import enum
import io
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchrisk as tr
from torchrisk._storage import Storable, Unstorable, pack, unpack

from .helpers import distance

KEYS = st.sampled_from(["class", "array", "dict", "state", "tuple", "fields", "status", 0, 1])
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats()
    | KEYS
    | st.just(tr.Status.FAILED),
    lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(KEYS, inner),
    max_leaves=12,
)


def through_a_file(packed):
    file = io.BytesIO()
    torch.save(packed, file)
    file.seek(0)
    return unpack(torch.load(file, weights_only=True))


class Holder(Storable):
    item: object
    added: int = 7

    def __init__(self, item, **more):
        vars(self).update(item=item, **more)


@given(VALUES)
def test_plain_values_come_back_as_they_were(value):
    assert repr(through_a_file(pack({"a": value}))) == repr({"a": value})


@pytest.mark.parametrize("array", [np.empty((0, 3)), np.eye(2, dtype=bool), np.array(3, "i2")])
def test_arrays_keep_their_shape_and_type(array):
    np.testing.assert_array_equal(through_a_file(pack({"a": array}))["a"], array, strict=True)


@pytest.mark.parametrize(
    ("holder", "words"),
    [
        (Holder({"a": [Fraction(1, 2)]}), "run.item.a is a Fraction"),
        (Holder(len), "run.item is a builtin"),
        (Holder(nn.Linear(1, 1)), "run.item is a Linear"),
        (Holder(np.array([1j])), "run.item is a ndarray"),
        (Holder(enum.IntEnum("Side", "LOW").LOW), "run.item is a Side"),
        (Holder({(0, 1): 2}), "a key that is no number or string"),
        (Holder(1, forgotten=2), "run.forgotten is not annotated"),
        (type("Point", (Storable,), {})(), "the name of another stored class"),
    ],
)
def test_what_could_not_be_read_back_is_refused(holder, words):
    with pytest.raises(Unstorable, match=words):
        pack({"run": holder})


def test_only_a_field_with_a_default_may_be_missing():
    assert unpack({"a": {"class": "Holder", "fields": {"item": 1}}})["a"].added == 7
    with pytest.raises(ValueError, match="missing or unknown fields: item"):
        unpack({"a": {"class": "Holder", "fields": {"added": 1}}})


def test_a_setting_that_cannot_be_stored_is_refused_before_any_step(tmp_path):
    cost, method = distance(), tr.Descent(tolerance=Fraction(1, 1000))
    with pytest.raises(tr.CheckpointError, match="tolerance is a Fraction"):
        tr.minimize(cost, torch.randn(9, 2), tr.CVaR(), method=method, checkpoint=tmp_path / "a")
    assert cost.x.tolist() == [2, -1] and not (tmp_path / "a").exists()
