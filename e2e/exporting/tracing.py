"""From a function of tensors to an ONNX file."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import onnxruntime
import torch
from torch import Tensor, nn

from e2e.recognizers.backends.torch.overrides import FunctionOverrides, Rules
from lm.support.atomic import temporary_folder
from lm.support.onnx_session import CPU_PROVIDER, session_options

_OPSET = 17
_MAX_FILE_BYTES = 1_900_000_000  # protobuf ends at 2 GB; more weights go into a file beside the graph


@dataclass(frozen=True)
class Function:
    """A function to trace into one graph.

    Args:
        module: Holds the weights that the function uses.
        run: Takes the inputs in order, and returns the outputs.
        inputs: An example of each input, with its dynamic axes.
        outputs: The names of the outputs.
    """

    module: nn.Module
    run: Callable[..., Sequence[Tensor]]
    inputs: Mapping[str, tuple[Tensor, Sequence[int]]]
    outputs: Sequence[str]


class _Traced(nn.Module):
    def __init__(self, function: Function, rules: Rules) -> None:
        super().__init__()
        self.module = function.module
        self.run = function.run
        self.rules = rules

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        with FunctionOverrides(self.rules):
            return tuple(self.run(*inputs))


@torch.no_grad()
def write_graph(function: Function, rules: Rules, path: Path) -> None:
    """Write the graph with only standard operators and with folded constants, so that it loads quickly."""
    examples = tuple(example for example, _ in function.inputs.values())
    varying = {name: {axis: f"{name}_{axis}" for axis in axes} for name, (_, axes) in function.inputs.items()}
    with temporary_folder(path.parent) as scratch:
        traced = scratch / path.name
        # The tracer warns of every size that Python reads. The finished export is checked instead.
        with warnings.catch_warnings(action="ignore"):
            torch.onnx.export(
                _Traced(function, rules).eval(),
                examples,
                str(traced),
                input_names=list(function.inputs),
                output_names=list(function.outputs),
                dynamic_axes=varying,
                opset_version=_OPSET,
                dynamo=False,  # torch.export takes tens of seconds for a graph
            )
        options = session_options(threads=1)
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
        options.optimized_model_filepath = str(path)
        options.add_session_config_entry("session.disable_prepacking", "1")
        if sum(file.stat().st_size for file in scratch.iterdir()) > _MAX_FILE_BYTES:
            key = "session.optimized_model_external_initializers_file_name"
            options.add_session_config_entry(key, f"{path.name}.data")
        onnxruntime.InferenceSession(traced, options, [CPU_PROVIDER])
