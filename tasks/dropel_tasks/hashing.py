"""Random draws that depend only on the seed and a row's key, never on shards or workers."""

import hashlib

import numpy as np

from dropel_tasks.arrays import Floats, Ints


def derive_seed(seed: int, purpose: str) -> int:
    """A 31-bit seed that is independent for each purpose."""
    digest = hashlib.blake2b(f"{seed}/{purpose}".encode(), digest_size=4).digest()
    return int.from_bytes(digest, "little") >> 1


def uniform(keys: Ints, seed: int, purpose: str) -> Floats:
    """One number in [0, 1) for each integer key, by the SplitMix64 mixing function."""
    state = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state += np.uint64(derive_seed(seed, purpose) * 0xD1342543DE82EF95 % 2**64)
    state ^= state >> np.uint64(30)
    state *= np.uint64(0xBF58476D1CE4E5B9)
    state ^= state >> np.uint64(27)
    state *= np.uint64(0x94D049BB133111EB)
    state ^= state >> np.uint64(31)
    return (state >> np.uint64(11)).view(np.int64) * 2.0**-53
