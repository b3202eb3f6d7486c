"""What users stored with an earlier release still opens."""

import pickle
from pathlib import Path

import pytest
import torch
from data.make_pickles import observed

STORED = {
    f"{path.stem}: {name}": entry
    for path in sorted((Path(__file__).parent / "data").glob("pickles-v*.pkl"))
    for name, entry in pickle.loads(path.read_bytes()).items()
}


@pytest.mark.parametrize("name", STORED)
def test_a_pickle_of_a_release_opens_and_behaves_as_it_did(name):
    pickled, (text, values) = STORED[name]
    thing = pickle.loads(pickled)
    new_text, new_values = observed(thing)
    assert new_text == text
    torch.testing.assert_close(new_values, values, rtol=1e-6, atol=1e-6, equal_nan=True)
