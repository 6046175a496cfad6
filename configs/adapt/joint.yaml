# Whisper's decoder and a CTC head beside it, on the frozen encoder. Add --model.init_from; see docs/adapting.md.
trainer:
  max_epochs: 3
model:
  adaptation: {way: decoder}
  objective: {ctc_weight: 0.3, label_smoothing: 0}
  augmentation: {tempo: 0.25, band_masks: 2, band_width: 0.15, time_masks: 3, time_width: 6}
  optimization: {lr: 0.004, weight_decay: 0.1, warmup: 0.1, decay: 0.9, average: 0}
data:
  speeds: [0.9, 1.0, 1.1]
