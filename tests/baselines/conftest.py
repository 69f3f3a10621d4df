from baseline_jobs import new_job, tiny_task

__all__ = ["new_job", "tiny_task"]
