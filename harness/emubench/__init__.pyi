from ._progress import notice as notice
from ._progress import progress as progress
from ._storage import atomic_path as atomic_path
from ._storage import home as home
from .arrays import Batch as Batch
from .errors import DataError as DataError
from .errors import EmubenchError as EmubenchError
from .errors import SubmissionError as SubmissionError
from .errors import TrackingError as TrackingError
from .errors import UsageError as UsageError
from .evaluate import score as score
from .importance import explain as explain
from .metrics.metric import Metric as Metric
from .result import Result as Result
from .statistics import compare as compare
from .tasks.preparation import prepare_data as prepare_data
from .tasks.reader import Reader as Reader
from .tasks.reader import Split as Split
from .tasks.reader import Variable as Variable
from .tasks.task import Task as Task
from .tasks.task import list_tasks as list_tasks
from .tasks.task import load_task as load_task
from .tracking import ResultStore as ResultStore
from .worker.options import Limits as Limits
from .worker.options import RunOptions as RunOptions

__version__: str
