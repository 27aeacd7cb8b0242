"""Counter-based random bits: Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).

It is JAX's own generator, written out so that XLA vectorises it over rounds and runs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

# 64 random bits, as two uint32 machine words.
Words = tuple[Array, Array]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Sequence, counter: Sequence) -> tuple:
    """64 random bits as two uint32 arrays, from NumPy or JAX arrays alike.

    For a fixed key, distinct counters give distinct outputs.
    """
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    left, right = counter[0] + schedule[0], counter[1] + schedule[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = left ^ (right << rotation | right >> (32 - rotation))
        left = left + schedule[group % 3]
        right = right + schedule[(group + 1) % 3] + np.uint32(group)
    return left, right


# A user's code is traced in every call of `simulate`, and JAX then remembers this part.
_traced_threefry = jax.jit(threefry)


class RandomBits(NamedTuple):
    """The random bits of given rounds of given runs, in numbered streams.

    `words(stream)` gives 64 bits, and `key()` a key for `jax.random`. Streams are independent, and
    the same stream gives the same bits.
    """

    run: Words
    round: ArrayLike
    first_stream: int = 0

    @classmethod
    def from_key(cls, key: Array) -> "RandomBits":
        """The bits that a key of `jax.random` stands for."""
        data = jax.random.key_data(key)
        if data.shape != (2,):
            data = jax.random.bits(key, (2,), jnp.uint32)
        # A round that no simulation reaches, and no counter of jax.random.split or fold_in.
        return cls((data[0], data[1]), np.uint32(2**32 - 1))

    def words(self, stream: int | Array = 0) -> Words:
        """One stream's 64 bits, as two uint32."""
        counter = self.round, self.first_stream + stream
        return _traced_threefry(self.run, [jnp.asarray(part, jnp.uint32) for part in counter])

    def key(self) -> Array:
        """The first stream as a key for `jax.random`."""
        return as_key(self.words())

    def skip(self, streams: int) -> "RandomBits":
        """The bits that are left after the first few streams."""
        return self._replace(first_stream=self.first_stream + streams)


def as_key(words: Words) -> Array:
    """The words as keys for jax.random."""
    return jax.random.wrap_key_data(jnp.stack(words, -1), impl="threefry2x32")


def tail_uniform(words: Words) -> Array:
    """Uniform on (0, 1] with full precision down to 2^-64. Leaves the bit that `sign` reads."""
    high, low = words
    return high.astype(float) * 2.0**-32 + (_as_signed(low >> 1).astype(float) + 0.5) * 2.0**-63


def sign(words: Words) -> Array:
    return jnp.where(words[1] & 1 == 1, 1.0, -1.0)


def uniform(word: Array) -> Array:
    """Uniform on a grid of 2^23 points strictly inside (0, 1); too coarse for a tail."""
    return (_as_signed(word >> 9).astype(float) + 0.5) * 2.0**-23


def integer_below(word: Array, limit: ArrayLike) -> Array:
    """floor(word * limit / 2^32) for 0 < limit < 2^31, without 64-bit integers."""
    limit = jnp.asarray(limit).astype(jnp.uint32)
    word_high, word_low, limit_high, limit_low = (
        word >> 16,
        word & 0xFFFF,
        limit >> 16,
        limit & 0xFFFF,
    )
    middle = word_high * limit_low + (word_low * limit_low >> 16)
    carry = (middle & 0xFFFF) + word_low * limit_high
    return _as_signed(word_high * limit_high + (middle >> 16) + (carry >> 16))


def fine_integer_below(words: Words, limit: ArrayLike) -> Array:
    """`integer_below` from all 64 bits, for a large limit whose values must be equally likely."""
    fraction = words[0] * jnp.asarray(limit).astype(jnp.uint32)
    carries = fraction + integer_below(words[1], limit).astype(jnp.uint32) < fraction
    return integer_below(words[0], limit) + carries.astype(jnp.int32)


def _as_signed(word: Array) -> Array:
    return lax.bitcast_convert_type(word, jnp.int32)
