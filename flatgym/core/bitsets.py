"""Sets of small numbers, such as trains, as rows of words. A kernel then handles a word of members at a time."""

import numpy as np

from flatgym.core.jit import inline

WORD = 62  # bits in use; leaving out the sign keeps the arithmetic the same in numba and in plain Python


def new_bitsets(count: int, members: int) -> np.ndarray:
    """`count` empty sets, for the numbers below `members`."""
    return np.zeros((count, -(-members // WORD)), np.int64)


@inline
def set_member(bitset: np.ndarray, member: int, is_in: bool) -> None:
    bit = 1 << (member % WORD)
    bitset[member // WORD] = (bitset[member // WORD] | bit) - (0 if is_in else bit)


@inline
def count_bits(word: int) -> int:
    count = 0
    while word:  # LLVM knows this loop, and makes one instruction of it
        word &= word - 1
        count += 1
    return count


@inline
def lowest_bit(word: int) -> int:
    return count_bits(~word & (word - 1))
