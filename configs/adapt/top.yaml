# The heads and the encoder's last two blocks. Add --model.init_from; see docs/adapting.md.
trainer:
  max_epochs: 2
  gradient_clip_val: 1.0
model:
  adaptation: {way: top}
  objective: {ctc_weight: 0, label_smoothing: 0}
  augmentation: {band_masks: 1, band_width: 0.15, time_masks: 0.5, time_width: 10}
  optimization: {lr: 0.002, warmup: 0.1, decay: 0.9, average: 0}
data:
  speeds: [0.9, 1.0, 1.1]
