# Listen, Attend and Spell on an open vocabulary, in an hour on two cores. Results: docs/results.md.
auto_precision: true
trainer:
  max_epochs: 40
  max_time: "00:00:55:00"  # the schedule fits whichever ends first
  check_val_every_n_epoch: 8
model:
  frontend: {mels: 48, window: 0.025, hop: 0.01}
  tokenizer: {kind: bpe, size: 100}
  encoder:
    class_path: e2e.models.Conformer
    init_args:
      {width: 144, blocks: 6, kernel: 9, subsampling: 4, attend_every: 3, dropout: 0.0, patch_filters: 64, reach: 40}
  decoder:
    class_path: e2e.models.Speller
    init_args: {hidden: 192, attention: 32, kernel: 33, dropout: 0.1, readout: 384}
  augmentation:
    {tempo: 0.15, warp: 0.15, noise: 0.2, band_width: 0.2, time_masks: 1, time_width: 12, recut: 0.9, recut_seconds: 5}
  # CTC and the HMM's senones only help the listener to learn. model.e2e decodes with the speller alone.
  objective:
    {ctc_weight: 0.25, keep_ctc: false, frame_weight: 0.5, mmi_weight: 1.0, label_smoothing: 0.05, guided_attention: 1.0}
  optimization: {lr: 0.005, weight_decay: 0.1, warmup: 0.02, decay: 0.8}
data:
  batch_seconds: 90
  hmm: auto
  hybrid_hmm: true
