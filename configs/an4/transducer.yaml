# A streaming transducer, with a CTC head beside it. Results: docs/results.md.
trainer:
  max_epochs: 90
  check_val_every_n_epoch: 10
model:
  frontend: {window: 0.032, hop: 0.02}
  tokenizer: {kind: bpe, size: 300}  # enough to make each word one piece
  encoder:
    class_path: e2e.models.Conformer
    init_args:
      {width: 96, blocks: 4, kernel: 7, subsampling: 3, attend_every: 2, patch_filters: 64, streaming: true}
  decoder:
    class_path: e2e.models.Transducer
    init_args: {hidden: 96}
  augmentation: {tempo: 0.6, warp: 0.18, noise: 0.3, time_masks: 2, time_width: 4, recut: 0.5, recut_seconds: 6}
  objective: {ctc_weight: 0.3}
  optimization: {lr: 0.009, weight_decay: 0.15}
data:
  hmm: auto
