"""`e2e run`: from a corpus to a trained, tuned and tested recogniser, in stages that can be resumed.

Start at `api.run`. It makes a `RunRequest` and a `RunContext`, and calls one of the two kinds of run:
`from_scratch.train_from_scratch` or `adapting.adapt_pretrained`. Both are built from `stages`.
"""
