"""Putting every random generator that a model may draw from into a state that one seed decides.

Frameworks are looked up in `sys.modules`: one that the model has not imported is of no concern.
"""

from __future__ import annotations

import random
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from . import _tensorflow
from ._keras_state import variables_restored
from ._reachable import is_a, reachable

_SEED_BITS = 30  # Keras adds to a seed, and holds it in an int32.
_RETIRED: list[Any] = []
"""Global generators that a scoring made. A function that was traced meanwhile still needs them."""


@dataclass
class _Source:
    """One generator, of whichever library."""

    seed: Callable[[int], Any]
    get_state: Callable[[], Any]
    set_state: Callable[[Any], Any]


class Generators:
    """The global generators, and those that a model holds, such as `self.rng`."""

    def __init__(self, roots: Iterable[Any]) -> None:
        self._roots = list(roots)
        self._held: list[_Source] = []
        self._tensorflow_state: Any = None

    def find_held(self) -> bool:
        """Look for generators that the model holds. Returns whether there are any."""
        parts = list(reachable([*self._roots, *_lazy_generators()]))
        self._held = _held_among(parts)
        if _tensorflow.run_random_functions_eagerly(parts):
            self._tensorflow_state = "drawn from"
        return bool(self._held) or self._tensorflow_was_drawn_from()

    def seed(self, seed: int) -> None:
        """Seed them all. Held ones get a seed each, so that their draws are independent."""
        seeds = random.Random(f"held {seed}")
        for source in self._held:
            source.seed(seeds.getrandbits(_SEED_BITS))
        seed_globals(seed)
        # This also drops TensorFlow's compiled graphs, so it is done only where it is needed.
        if self._tensorflow_was_drawn_from():
            sys.modules["tensorflow"].random.set_seed(seed)
        self._tensorflow_state = _tensorflow_state()

    def _tensorflow_was_drawn_from(self) -> bool:
        return self._tensorflow_state not in (None, _tensorflow_state())


@contextmanager
def generators_restored(roots: Iterable[Any]) -> Iterator[None]:
    """Leave the global generators as they are, and the generators and variables of `roots`."""
    parts = list(reachable([*roots, *_lazy_generators()]))
    with ExitStack() as stack:
        stack.callback(_forget_seeds, list(_lazy_generators()), "torch" in sys.modules)
        for source in (*_global_sources(), *_held_among(parts)):
            stack.callback(source.set_state, source.get_state())
        stack.enter_context(variables_restored(parts))
        if (context := _tensorflow_context()) is not None:
            stack.enter_context(_tensorflow.random_state_set_aside(context, parts))
        yield


def _forget_seeds(lazy_before: list[Any], had_torch: bool) -> None:
    """What came into being during a scoring must not go on from the scoring's seed."""
    for (owner, name), before in zip(_lazy_places(), lazy_before):
        if (now := getattr(owner, name, None)) is not before:
            _RETIRED.append(now)
            setattr(owner, name, before)
    if not had_torch and hasattr(sys.modules.get("torch"), "default_generator"):
        sys.modules["torch"].seed()


def seed_globals(seed: int) -> None:
    """Seed the generators that a library uses when it is given none."""
    for source in _global_sources():
        source.seed(seed)


def seed_tensorflow(seed: int) -> None:
    """Seed TensorFlow's own operations, if it is in use."""
    if _tensorflow_context() is not None:
        sys.modules["tensorflow"].random.set_seed(seed)


def _held_among(parts: Iterable[Any]) -> list[_Source]:
    return [source for source in map(_as_source, parts) if source is not None]


def _global_sources() -> Iterator[_Source]:
    yield _Source(random.seed, random.getstate, random.setstate)
    yield _Source(np.random.seed, np.random.get_state, np.random.set_state)
    # `np.random.default_rng()` asks this function for entropy.
    entropy = _attribute(np.random.bit_generator, "randbits")
    yield _Source(
        lambda seed: entropy.set_state(random.Random(f"entropy {seed}").getrandbits),
        entropy.get_state,
        entropy.set_state,
    )
    torch: Any = sys.modules.get("torch")
    if hasattr(torch, "default_generator"):
        on_gpus = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
        for generator in (torch.default_generator, *on_gpus):
            yield _Source(generator.manual_seed, generator.get_state, generator.set_state)


def _lazy_places() -> Iterator[tuple[Any, str]]:
    """Where Keras and TensorFlow keep the global generators that they make on first use."""
    keras = sys.modules.get("keras.src.backend.common.global_state")
    yield getattr(keras, "GLOBAL_STATE_TRACKER", None), "global_seed_generator"
    yield sys.modules.get("tensorflow.python.ops.stateful_random_ops"), "global_generator"


def _lazy_generators() -> Iterator[Any]:
    return (getattr(owner, name, None) for owner, name in _lazy_places())


def _as_source(value: Any) -> _Source | None:
    kind = type(value)
    if issubclass(kind, np.random.Generator):
        return _numpy_source(value.bit_generator)
    if issubclass(kind, np.random.BitGenerator):
        return _numpy_source(value)
    if issubclass(kind, np.random.RandomState):
        return _numpy_source(value._bit_generator, legacy=value)
    if kind is random.Random:
        return _Source(value.seed, value.getstate, value.setstate)
    if is_a(value, "torch.Generator"):
        return _Source(value.manual_seed, value.get_state, value.set_state)
    if is_a(value, "keras.SeedGenerator", "tensorflow.Generator"):
        return _variable_source(value.state)
    if is_a(value, "keras.RandomGenerator"):
        # Keras 2 counts up from the seed that a layer was given.
        return None if getattr(value, "_seed", None) is None else _attribute(value, "_seed")
    return None


def _numpy_source(bits: Any, legacy: Any = None) -> _Source:
    if legacy is None:
        state = _attribute(bits, "state")
    else:  # which also holds the second of each pair of normal numbers
        state = _Source(legacy.seed, partial(legacy.get_state, legacy=False), legacy.set_state)
    return _Source(
        lambda seed: state.set_state(type(bits)(seed).state), state.get_state, state.set_state
    )


def _variable_source(variable: Any) -> _Source:
    def seed(number: int) -> None:
        state = variable.numpy()
        fresh = np.random.default_rng(number).integers(2**_SEED_BITS, size=state.shape)
        variable.assign(fresh.astype(state.dtype))

    return _Source(seed, lambda: np.array(variable.numpy()), variable.assign)


def _attribute(owner: Any, name: str) -> _Source:
    assign = partial(setattr, owner, name)
    return _Source(assign, partial(getattr, owner, name, None), assign)


def _tensorflow_context() -> Any:
    module = sys.modules.get("tensorflow.python.eager.context")
    return module.context() if module else None


def _tensorflow_state() -> Any:
    """The state of what seeds TensorFlow's eager operations. It has no public name."""
    generator = getattr(_tensorflow_context(), "_rng", None)
    return None if generator is None else generator.getstate()
