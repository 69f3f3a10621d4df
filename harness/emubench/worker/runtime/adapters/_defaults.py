"""What happens without `preprocess` or `postprocess`. Only exact fits pass; nothing is reshaped."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..errors import OutputFault, PackageFault
from ._labels import by_own_names
from ._network import Network, Spec, map_arrays


def preprocess(spec: Spec, network: Network) -> Callable[[Mapping[str, Any]], Any]:
    """Pass the inputs by name, or else as columns in task order."""
    names = network.input_names
    meant = {name: spec.variable(name, spec.inputs) for name in names}
    # A lone `x` or `X` stands for all the inputs, even if one of them has that letter's other case.
    is_placeholder = list(names) in (["x"], ["X"]) and names[0] not in spec.inputs
    if names and None not in meant.values() and not is_placeholder:
        return lambda inputs: {name: inputs[str(own)] for name, own in meant.items()}
    if len(names) > 1:
        problem = f"The network takes {', '.join(names)}, but the task gives"
    elif not any(spec.inputs.values()):
        return lambda inputs: np.stack([inputs[name] for name in spec.inputs], axis=1)
    elif len(spec.inputs) == 1:
        return lambda inputs: inputs[next(iter(spec.inputs))]
    else:
        problem = "There is no one way to make the network's input from"
    raise PackageFault(f"{problem} {_listed(spec.inputs)}. Add `preprocess` to [model].")


def postprocess(spec: Spec, network: Network) -> Callable[[Any, Any], Any]:
    """Take the outputs by name, or else as columns in task order."""
    targets, names = spec.targets, list(network.output_names)
    member_axes = [()] if spec.ensemble_size is None else [(), (spec.ensemble_size,)]
    meant = [spec.variable(name, targets) for name in names]
    # Names such as `output_0` say nothing. One that is a target's must not be overruled.
    in_task_order = len(names) == len(targets) and all(
        own in (None, list(targets)[index]) for index, own in enumerate(meant)
    )
    columns = names if len(names) > 1 and any(meant) and not in_task_order else list(targets)

    def head(name: str, values: Any) -> Any:
        """A layer of one unit gives a column, where a target is one number per sample."""
        is_number = targets.get(spec.variable(name, targets) or "") == ()
        is_column = isinstance(values, np.ndarray) and values.shape[1:] == (1,)
        return values[:, 0] if is_number and is_column else values

    def name_outputs(outputs: Any, inputs: Any) -> Any:
        outputs = by_own_names(outputs)
        # Plain Python has no convention but names; the runtime says so if they are missing.
        if spec.framework == "python":
            return outputs
        if isinstance(outputs, Mapping):
            return {name: head(name, values) for name, values in outputs.items()}
        arrays = outputs if isinstance(outputs, (tuple, list)) else (outputs,)
        if len(arrays) == len(names) > 1 and set(targets) <= set(meant):
            return {name: head(name, arrays[index]) for index, name in enumerate(names)}
        if len(arrays) == 1 and np.ndim(arrays[0]):
            array = np.asanyarray(arrays[0])
            for members in member_axes:
                if not any(targets.values()) and array.shape[1:] == (*members, len(columns)):
                    return {name: array[..., index] for index, name in enumerate(columns)}
                if [(*members, *shape) for shape in targets.values()] == [array.shape[1:]]:
                    return dict.fromkeys(targets, arrays[0])
        shapes = map_arrays(lambda array: list(np.shape(array)), outputs)
        wanted = _listed(targets)
        if spec.ensemble_size is not None:
            wanted += f", or each with {spec.ensemble_size} members after the batch axis"
        raise OutputFault(
            f"The model returned unnamed output of shape {shapes}, but the task wants "
            f"{wanted}. Return a dict of these, or add `postprocess` to [model]."
        )

    return name_outputs


def _listed(shapes: Mapping[str, tuple[int, ...]]) -> str:
    return ", ".join(
        f"{name} [{', '.join(['batch', *map(str, shape)])}]" for name, shape in shapes.items()
    )
