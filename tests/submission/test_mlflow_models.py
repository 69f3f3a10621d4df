import mlflow.sklearn
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import emubench
from emubench.submission.package import open_submission

TASK = "aerosol-optics-lw"


def test_a_model_by_folder_run_or_registered_name(fresh_home, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(np.eye(3, 2), columns=["k", "n"])
    mlflow.sklearn.save_model(
        LinearRegression().fit(frame, [1, 2, 0]),
        folder := tmp_path / "linear",
        signature=mlflow.models.infer_signature(frame),
        pip_requirements=[],
    )
    store = emubench.ResultStore()
    client, experiment = store.client, store.experiment("training")
    run = client.create_run(experiment).info.run_id
    client.log_artifacts(run, folder, "model")
    client.create_registered_model("linear")
    client.create_model_version("linear", f"runs:/{run}/model", run)
    logged = client.create_logged_model(experiment, "logged", run).model_id
    client.log_model_artifacts(logged, str(folder))
    with monkeypatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", store.uri)
        client.create_model_version("linear", f"models:/{logged}", run)

    hashes = set()
    uris = (f"runs:/{run}/model", f"runs:/{run}/logged", f"models:/{logged}", "models:/linear/1")
    for source in (folder, *uris, "models:/linear/latest"):
        with open_submission(source, emubench.Limits(), TASK) as submission:
            hashes.add(submission.sha256)
    assert len(hashes) == 1
    assert not (tmp_path / "mlflow.db").exists()

    report = emubench.check("models:/linear/1", task=TASK)
    assert (report.name, report.framework, report.parameters) == ("models:/linear/1", "mlflow", 3)
    with pytest.raises(emubench.UsageError, match="names no task"):
        emubench.check(folder)
    for absent in ("models:/linear/3", f"runs:/{run}/absent", "runs:/absent/model"):
        with pytest.raises(emubench.UsageError, match=f"Cannot fetch {absent}"):
            emubench.check(absent, task=TASK)
