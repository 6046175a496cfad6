# Small changes to the decoder of a Whisper that is nearly right, from transcripts with capitals and punctuation.
# Add --model.init_from; see docs/adapting.md.
trainer:
  max_epochs: 2
  gradient_clip_val: 1.0
model:
  adaptation: {way: decoder, as_written: true, lr: 0.00003, keep: 0.2}
  objective: {ctc_weight: 0, label_smoothing: 0}
  optimization: {warmup: 0.1, decay: 0.9, average: 0}
