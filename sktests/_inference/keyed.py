"""Random numbers that depend on the seed, the draw and a key, and on nothing else.

Partitions cannot deal one stream of numbers out among their clusters. So each number
is a hash, by the mixing function of SplitMix64 (Steele, Lea and Flood 2014).
"""

from typing import Any

import numpy as np

from sktests._linalg import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


def finer_keys(keys: Array, codes: Any) -> Array:
    """A key for each pair of a key and a whole number."""
    mixed = keys + (np.atleast_1d(codes).astype(np.uint64) + np.uint64(1)) * _GOLDEN
    for shift, factor in _ROUNDS:
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))


class Stream:
    """Stands in for a generator, in a batch that starts with the draw ``first``."""

    def __init__(self, seed: int, first: int) -> None:
        self._salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)
        self._first = first

    def signs(self, size: int, keys: Array) -> Array:
        """Draws by keys, as int8. One hash serves 64 draws."""
        words, bits = np.divmod(self._first + np.arange(size), 64)
        signs = np.empty((size, len(keys)), dtype=np.uint8)
        for word in np.unique(words):
            hashes = self._hashes(keys, word).astype("<u8", copy=False)
            for row in np.flatnonzero(words == word):
                octet, bit = divmod(int(bits[row]), 8)
                signs[row] = (hashes.view(np.uint8)[octet::8] >> bit) & 1
        return 2 * signs.view(np.int8) - 1

    def uniforms(self, size: int, keys: Array) -> Array:
        """Draws by keys, strictly between 0 and 1."""
        hashes = [self._hashes(keys, self._first + j) for j in range(size)]
        return ((np.array(hashes) >> np.uint64(12)) + 0.5) / 2**52

    def _hashes(self, keys: Array, number: int) -> Array:
        return finer_keys(keys ^ finer_keys(self._salt, number), 0)
