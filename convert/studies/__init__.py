"""Grids of variants, seeds and folds: `run_study(read_study(FILE), OUT)`."""

from convert.studies.plan import Study, read_study
from convert.studies.running import StudyProgress, run_study

__all__ = ["Study", "StudyProgress", "read_study", "run_study"]
