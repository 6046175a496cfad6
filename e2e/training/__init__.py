"""Training with PyTorch Lightning.

`config` describes a run, and `procedure` trains it. Its callers are `api`, `cli` and the pipeline.
`speech` and `language` hold the Lightning modules, which share the base class in `trainable`.
"""
