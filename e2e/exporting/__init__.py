"""Writing a neural recogniser as a folder of ONNX graphs. `e2e.recognizers.backends.onnx` reads it."""
