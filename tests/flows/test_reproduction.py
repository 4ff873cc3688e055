import pandas as pd

from resest import flows
from tests import world
from tests.world import DAYS, SMALL


def test_reproduce_resumes_and_logs_once(lake, example_folder, tmp_path):
    def reproduce():
        return flows.reproduce(
            *DAYS, str(tmp_path / "figures"), 4, ["bayes"], str(lake), SMALL, workers=1
        )

    world.run_example(flows.reproduce)  # the same call, and it asserts that both days were run
    first = (tmp_path / "figures" / "trials.csv").read_bytes()
    next((lake / "trials").iterdir()).unlink()
    assert reproduce().done["days of trials run"] == 1
    assert (tmp_path / "figures" / "trials.csv").read_bytes() == first
    rates = pd.read_csv(tmp_path / "figures" / "sensor_bias.csv").set_index(
        ["estimator", "attacked_percent"]
    )
    assert len(rates) == 5 * 31 and rates.published_percent["rwl1-prior", 50] == 51
    assert (rates.success_percent["wls", 0], rates.success_percent["wls", 50]) == (100, 0)
    state = pd.read_csv(tmp_path / "figures" / "state_bias.csv").set_index(
        ["targeted_states", "estimator"]
    )
    assert (
        state.targeted_error_median[1, "rwl1"]
        > 0.4
        > 0.1
        > state.targeted_error_median[1, "rwl1-prior"]
    )
    tracking = world.tracking(lake)
    (run,) = tracking.client.search_runs([tracking.experiment("reproduction")])
    assert {"sensor_bias.png", "state_bias.png", "tau.png"} < {
        a.path for a in tracking.client.list_artifacts(run.info.run_id)
    }
