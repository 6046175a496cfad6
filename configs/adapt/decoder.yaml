# Whisper's decoder, on its frozen encoder's cached output. Add --model.init_from; see docs/adapting.md.
trainer:
  max_epochs: 2
  gradient_clip_val: 1.0
model:
  adaptation: {way: decoder}
  objective: {ctc_weight: 0, label_smoothing: 0}
  optimization: {warmup: 0.1, decay: 0.9, average: 0}
data:
  speeds: [0.9, 1.0, 1.1]
