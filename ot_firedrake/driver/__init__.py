"""From images and options to a result: the choice of method, coarse to fine, checkpoints and memory."""
