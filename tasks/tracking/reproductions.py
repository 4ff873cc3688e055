"""The MLflow run of one reproduction of the paper's experiments."""

from collections.abc import Mapping

import pandas as pd

from resest.tasks.tracking.store import NOTE, Tracking
from resest_core.digests import digest


def log_reproduction(
    tracking: Tracking, span: str, numbers: Mapping[str, pd.DataFrame], files: Mapping[str, bytes]
) -> None:
    """The same results are logged once."""
    mark, rates = digest(files["trials.csv"], files["sensor_bias.csv"]), numbers["sensor_bias"]
    runs = tracking.runs("reproduction", span)
    if any(run.data.tags["results"] == mark and run.info.status == "FINISHED" for run in runs):
        return
    note = "The figures are under **Artifacts**. A metric's step is the % of meters attacked."
    run_id = tracking.start("reproduction", span, {"results": mark, NOTE: note}).info.run_id
    targeted = {
        f"targeted_error/{row.targeted_states}_states/{row.estimator}": row.targeted_error_median
        for row in numbers["state_bias"].itertuples()
    }
    tracking.log(run_id, targeted, {"days": span, "trials": rates.trials.max(), "prior": "paper"})
    for percent, rows in rates.groupby("attacked_percent"):
        curve = dict(zip("success_percent/" + rows.estimator, rows.success_percent, strict=True))
        tracking.log(run_id, curve, step=round(percent))
    tracking.log_files(run_id, files)
    tracking.client.set_terminated(run_id)
