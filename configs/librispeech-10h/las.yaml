# Listen, Attend and Spell on an open vocabulary, in an hour on two cores. Results: docs/results.md.
auto_precision: true
trainer:
  max_epochs: 40
  max_time: "00:00:55:00"  # the schedule fits whichever ends first
  check_val_every_n_epoch: 4
model:
  frontend: {mels: 48, window: 0.032, hop: 0.02}
  tokenizer: {kind: bpe, size: 120}
  encoder:
    class_path: e2e.models.Conformer
    init_args:
      {width: 144, blocks: 6, kernel: 9, subsampling: 3, attend_every: 3, dropout: 0.0, patch_filters: 64, reach: 40}
  decoder:
    class_path: e2e.models.Speller
    init_args: {hidden: 160, attention: 32, kernel: 25, dropout: 0.05}
  augmentation:
    {tempo: 0.15, warp: 0.15, noise: 0.2, band_width: 0.2, time_masks: 2, time_width: 6, recut: 0.9, recut_seconds: 6}
  # CTC only helps the listener to learn. The saved model decodes with the speller alone.
  objective: {ctc_weight: 0.3, keep_ctc: false, frame_weight: 0.4, label_smoothing: 0.05, guided_attention: 1.0}
  optimization: {lr: 0.005, weight_decay: 0.1, warmup: 0.02, decay: 0.8}
data:
  batch_seconds: 90
  hmm: auto
