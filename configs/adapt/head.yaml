# A small CTC network on a frozen encoder, whose output is cached. Add --model.init_from; see docs/adapting.md.
trainer:
  max_epochs: 12
  check_val_every_n_epoch: 2
model:
  adaptation: {way: head}
  augmentation: {tempo: 0.25, band_masks: 2, band_width: 0.15, time_masks: 3, time_width: 6}
  optimization: {lr: 0.004, weight_decay: 0.1}
data:
  speeds: [0.9, 1.0, 1.1]
