# Joint CTC and attention on ten hours of read English, in an hour on two cores.
# Results: docs/results.md.
auto_precision: true
trainer:
  max_epochs: 40
  max_time: "00:00:56:00"  # the schedule fits whichever ends first
  check_val_every_n_epoch: 4
model:
  frontend: {mels: 48, window: 0.032, hop: 0.02}
  tokenizer: {kind: bpe, size: 80}
  encoder:
    class_path: e2e.models.Conformer
    init_args:
      {width: 160, blocks: 6, kernel: 9, subsampling: 2, attend_every: 3, dropout: 0.0, patch_filters: 64}
  decoder:
    class_path: e2e.models.TransformerDecoder
    init_args: {width: 96, blocks: 2}
  augmentation: {tempo: 0.15, warp: 0.15, noise: 0.2, band_width: 0.25, time_masks: 3, time_width: 7}
  objective: {ctc_weight: 0.7, guided_attention: 0.5, frame_weight: 0.4}
  optimization: {lr: 0.005, weight_decay: 0.1, warmup: 0.02, decay: 0.8}
data:
  batch_seconds: 120
  hmm: auto
