"""xarray's private names."""

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing


class LazyArray(BackendArray):
    """An array whose `table` is not computed until it is read."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def table(self) -> np.ndarray:
        raise NotImplementedError

    def as_data(self) -> indexing.LazilyIndexedArray:
        """What an xarray variable takes as its data."""
        return indexing.LazilyIndexedArray(self)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, lambda basic: self.table[basic].copy()
        )
