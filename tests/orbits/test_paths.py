"""`Paths`, a batch of sequences of different lengths."""

import torch

from torchinvset.orbits.paths import Paths


def test_paths_cut_and_join_as_lists_do():
    lists = [[1, 2, 3], [], [4], [5, 6]]
    paths = Paths(torch.tensor(sum(lists, [])), torch.tensor([*map(len, lists)]))  # noqa: RUF017
    assert paths.then(paths).values.tolist() == [1, 2, 3, 1, 2, 3, 4, 4, 5, 6, 5, 6]
    assert paths[torch.tensor([3, 0])].values.tolist() == [5, 6, 1, 2, 3]
    assert paths.first_time(paths.values % 2 == 0).tolist() == [1, 0, 0, 1]
    assert paths.last_time(paths.values % 2 == 1).tolist() == [2, -1, -1, 0]
