"""From labelled recordings to a trained run: the data set, the training loop and the run's folder."""

from train.training.trainer import train_model

__all__ = ["train_model"]
