# Open-vocabulary CTC on ten hours of read English. librispeech-10h/las is more accurate.
auto_precision: true
trainer:
  max_epochs: 28
  check_val_every_n_epoch: 2
model:
  frontend: {mels: 48, window: 0.032, hop: 0.02}
  tokenizer: {kind: bpe, size: 80}
  encoder:
    class_path: e2e.models.Conformer
    init_args: {width: 160, blocks: 6, kernel: 9, subsampling: 3, attend_every: 3, dropout: 0.0}
  augmentation: {tempo: 0.15, warp: 0.15, noise: 0.2, band_width: 0.25, time_masks: 3, time_width: 7}
  objective: {frame_weight: 0.4}
  optimization: {lr: 0.005, weight_decay: 0.1, warmup: 0.02, decay: 0.8}
data:
  batch_seconds: 120
  hmm: auto
