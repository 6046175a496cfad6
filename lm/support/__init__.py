"""Infrastructure that `lm` and `e2e` share: errors, file formats, atomic writes, downloads and numba."""
