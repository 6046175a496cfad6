# A Transformer LM for about a million words of text. Results: docs/language-models.md.
auto_precision: true
trainer:
  max_epochs: 3
model:
  network: {kind: transformer, width: 144, layers: 4, heads: 2}
  optimization: {lr: 0.006, weight_decay: 0.1, warmup: 0.02, decay: 0.8, average: 0.02}
data:
  batch_tokens: 4096
