# A TDNN-F with two heads: a hybrid HMM (hybrid-hmm.e2e) and CTC (model.e2e). See docs/hmm.md.
# The sizes suit ten hours. `e2e baseline hmm --system hybrid` fits them to the corpus.
auto_precision: true
trainer:
  max_epochs: 12
  check_val_every_n_epoch: 4
model:
  frontend: {mels: 48, window: 0.025, hop: 0.01}
  tokenizer: {kind: bpe, size: 80}
  encoder:
    class_path: e2e.models.Tdnnf
    init_args: {hidden: 320, bottleneck: 96, layers: 10, subsampling: 4, dropout: 0.0}
  augmentation: {tempo: 0.1, warp: 0.1, band_masks: 2, band_width: 0.15, time_masks: 0.5, time_width: 8, recut: 1.0}
  objective: {frame_weight: 2.0, mmi_weight: 4.0}
  optimization: {lr: 0.006, weight_decay: 0.1, warmup: 0.02, decay: 0.8}
data:
  batch_seconds: 80
  hmm: auto
  hybrid_hmm: true
