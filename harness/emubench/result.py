"""The record of one scoring. It stands alone: showing it needs neither the card nor the data."""

from datetime import datetime
from typing import Any, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

FORMAT_VERSION = 1

DataKind: TypeAlias = Literal["published", "generated", "stand-in", "custom"]
Role: TypeAlias = Literal["train", "validation", "test", "ood", "extra"]


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class MetricSpec(_Record):
    """How to read one metric. `key` lacks the split; `precision` counts significant digits."""

    key: str
    title: str
    unit: str = ""
    direction: Literal["lower", "higher", "zero"] = "lower"
    precision: int = 4

    def badness(self, value: float) -> float:
        """The value on a scale where lower is always better."""
        return {"lower": value, "higher": -value, "zero": abs(value)}[self.direction]


class Published(_Record):
    """Figures from a paper. They are shown apart and never ranked. Keys include the split."""

    name: str
    source: str
    metrics: dict[str, float]
    note: str = ""


class Reference(_Record):
    """The data scored against itself, such as one ensemble member against another."""

    name: str
    description: str
    metrics: dict[str, float]


class TaskInfo(_Record):
    """The task as it was when scored."""

    id: str
    version: int
    card_digest: str = ""
    """Empty for a built-in task; else covers the card's rules, so an edit starts a new board."""
    title: str
    description: str = ""
    figures: str
    """Which details there are: `maps`, `columns` or `optics`."""
    primary: str
    """The key that ranks, without the split."""
    metrics: list[MetricSpec]
    units: dict[str, str]
    """The unit of each target."""
    splits: dict[str, Role]
    hidden_targets: bool = False
    published: list[Published] = []


class DataInfo(_Record):
    """The data that was scored."""

    kind: DataKind
    fingerprint: str


class SubmissionInfo(_Record):
    """What was scored. All text here is the submitter's own, and untrusted."""

    name: str
    sha256: str
    framework: str
    """`predictions` for a prediction file, and `unknown` if the manifest was unreadable."""
    authors: list[str] = []
    description: str = ""
    url: str = ""
    license: str = ""
    seed: int | None = None
    parameters: int | None = None
    size_bytes: int = 0

    @property
    def predictions_only(self) -> bool:
        """Whether a file of predictions stood in for a model."""
        return self.framework == "predictions"


class Hardware(_Record):
    """Where the model ran. Timings compare only between equal records."""

    processor: str
    cores: int
    threads: int
    device: str = "cpu"
    accelerator: str = ""
    system: str


class BatchTiming(_Record):
    """Seconds per batch over the timed passes, after warm-up and without data loading."""

    batch_size: int
    passes: int
    median_seconds: float
    iqr_seconds: float
    samples_per_second: float


class Timing(BatchTiming):
    """The timing at the task's own batch size, and at any others that its card lists."""

    load_seconds: float
    peak_memory_bytes: int
    hardware: Hardware
    sweep: list[BatchTiming] = []


class Replicates(_Record):
    """The primary score under each resampling of the test split's blocks."""

    method: str
    blocks: int
    values: list[float]


class Result(_Record):
    """One scoring. Metric keys start with the split, as in `test/tas/rmse`."""

    format_version: int = FORMAT_VERSION
    id: str = Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")
    """Stays the same through export and import, unlike `run_id`."""
    run_id: str | None = None
    """The MLflow run; None if the store could not be reached."""
    created: datetime
    status: Literal["scored", "failed"]
    error: str | None = None
    official: bool
    """Whether the test split and every OOD split on disk were asked for."""
    withdrawn: str | None = None
    """The reason, if the result was withdrawn."""
    task: TaskInfo
    data: DataInfo
    submission: SubmissionInfo
    splits: list[str]
    not_run: list[str] = []
    metrics: dict[str, float] = {}
    replicates: Replicates | None = None
    references: list[Reference] = []
    timing: Timing | None = None
    isolation: str
    """The mechanisms in force, joined by `+`; `none` if there were none; `not needed` for files."""
    versions: dict[str, str] = {}
    command: str
    warnings: list[str] = []

    @property
    def ranks(self) -> bool:
        """Whether the result may stand on a board."""
        return self.status == "scored" and self.official and self.withdrawn is None

    @property
    def board(self) -> tuple[str, int, str, str, str]:
        """Results are comparable only if this is equal."""
        task, data = self.task, self.data
        return task.id, task.version, task.card_digest, data.kind, data.fingerprint

    @property
    def score(self) -> float | None:
        """The primary metric on the test split."""
        return self.metrics.get(f"test/{self.task.primary}")

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints. It has either `metrics` or `error`."""
        omitted = {"task", "replicates", "error" if self.status == "scored" else "metrics"}
        head = {"status": self.status, "task": self.task.id, "task_version": self.task.version}
        return head | self.model_dump(mode="json", exclude=omitted)
