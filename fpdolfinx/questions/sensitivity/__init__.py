"""The derivatives of a result's figures in the parameters, for `stationary`, `spectrum` and `passage`."""
