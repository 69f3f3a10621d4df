"""A network between its two functions, as the evaluator calls it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..errors import EnvironmentFault
from ..outputs import named_arrays
from . import _defaults, _environment, _gpu, _seeding
from ._labels import by_own_names, in_sample_order
from ._network import Network, Spec, arrays_in


class Model:
    """Named inputs in, and named targets out, on the host."""

    def __init__(
        self,
        spec: Spec,
        network: Network,
        preprocess: Callable[..., Any] | None = None,
        postprocess: Callable[..., Any] | None = None,
    ) -> None:
        if spec.device != "cpu" and not network.accelerator:
            raise EnvironmentFault(f"A {spec.framework} model cannot use a GPU. Use --device cpu.")
        self.parameters = network.parameters
        self.accelerator = network.accelerator
        self.precision = _gpu.use_full_precision() if spec.device != "cpu" else ""
        self.warnings = spec.warnings
        self.versions = _environment.versions(spec.requirements)
        self._spec, self._network = spec, network
        self._before = preprocess or _defaults.preprocess(spec, network)
        self._after = postprocess or _defaults.postprocess(spec, network)
        self._inputs_are_used_after = postprocess is not None
        model = network.run if network.model is None else network.model
        self._generators = _seeding.Generators([model, preprocess, postprocess])
        self._seed: int | None = None
        self._rehearsed = False
        _seeding.seed_globals(spec.seed)
        _seeding.seed_tensorflow(spec.seed)

    def seed(self, seed: int) -> None:
        """Make the next call depend on this seed, and not on the calls before it."""
        self._seed = seed
        self._generators.seed(seed)
        if self._network.seed:
            self._network.seed(seed)

    def predict(self, inputs: Mapping[str, Any]) -> Mapping[str, Any]:
        """The named targets for a batch of named inputs."""
        if self._seed is not None and not self._rehearsed:
            self._rehearsed = True
            return self._first_call(inputs, self._seed)
        return self._call(inputs)

    def _call(self, inputs: Mapping[str, Any]) -> Mapping[str, Any]:
        features = self._before(dict(inputs))
        if self._inputs_are_used_after:
            inputs = _apart_from(features, inputs)
        outputs = in_sample_order(self._network.run(features), inputs, self._spec)
        targets = by_own_names(self._after(outputs, inputs))
        ordered: Mapping[str, Any] = in_sample_order(targets, inputs, self._spec)
        return ordered

    def _first_call(self, inputs: Mapping[str, Any], seed: int) -> Mapping[str, Any]:
        """Find out how the model is random. One that is gets this batch more than once.

        Its own generators are looked for only after a call, since that may be what makes them,
        and since what it draws once and keeps, such as a projection, must not depend on our seed.
        """
        outputs = self._call(_copied(inputs))
        holds_generators = self._generators.find_held()
        if self._spec.stochastic and self._network.switch_dropout_on:
            if self._same_for_other_seed(inputs, seed):
                self._network.switch_dropout_on()
        elif not holds_generators and not self._network.seed:
            return outputs
        self.seed(seed)
        return self._call(inputs)

    def _same_for_other_seed(self, inputs: Mapping[str, Any], seed: int) -> bool:
        answers = []
        for each in (seed, seed ^ 1):
            self.seed(each)
            outputs = named_arrays(self._call(_copied(inputs)), list(self._spec.targets))
            answers.append({name: values.tobytes() for name, values in outputs.items()})
        return answers[0] == answers[1]


def _copied(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """A model may change its inputs in place."""
    return {name: np.array(values) for name, values in inputs.items()}


def _apart_from(features: Any, inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The inputs, with a copy of each that a network could change through its features."""
    given = arrays_in(features)

    def shared(values: Any) -> bool:  # A tensor or a data frame may be a view of anything.
        return any(not isinstance(x, np.ndarray) or np.may_share_memory(x, values) for x in given)

    return {name: np.array(values) if shared(values) else values for name, values in inputs.items()}
