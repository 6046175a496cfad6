"""Networks that `e2e export` wrote, run by ONNX Runtime. Nothing here imports torch."""
