"""Running a submission on a task: scoring, trial runs, importance and prediction files."""
