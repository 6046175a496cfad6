# an4/hybrid, reading the spectrogram in patches, and trained for longer. Results: docs/results.md.
auto_precision: true
trainer:
  max_epochs: 60
  check_val_every_n_epoch: 10
model:
  frontend: {window: 0.032, hop: 0.02}
  tokenizer: {kind: bpe, size: 300}  # enough to make each word one piece
  encoder:
    class_path: e2e.models.Conformer
    init_args: {width: 96, blocks: 4, kernel: 5, subsampling: 3, attend_every: 2, patch_filters: 64}
  decoder:
    class_path: e2e.models.TransformerDecoder
    init_args: {width: 64, blocks: 1}
  augmentation: {tempo: 0.6, warp: 0.18, noise: 0.3, time_masks: 2, time_width: 4}
  objective: {ctc_weight: 0.7, guided_attention: 0.5}
  optimization: {lr: 0.009, weight_decay: 0.15}
data:
  join: 0.4
  hmm: auto
