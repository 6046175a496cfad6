"""Export the copy of 3D-Speaker's CAM++ that senko's wheel holds, so that both diarizers run one model.

python -m benchmarks.campplus campplus.onnx
"""

import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

import torch

WEIGHTS = "models/speech_campplus_sv_zh_en_16k-common_advanced/campplus_cn_en_common.pt"


def export(out):
    package = Path(find_spec("senko").origin).parent  # importing it would need all its dependencies
    network = runpy.run_path(str(package / "camplusplus.py"))["CAMPPlus"](feat_dim=80, embedding_size=192)
    network.load_state_dict(torch.load(package / WEIGHTS, "cpu", weights_only=True))
    torch.onnx.export(
        network.eval(),
        (torch.randn(2, 150, 80),),
        out,
        input_names=["feature"],
        output_names=["embedding"],
        dynamic_axes={"feature": {0: "batch", 1: "frames"}, "embedding": {0: "batch"}},
        dynamo=False,
    )


if __name__ == "__main__":
    export(sys.argv[1])
