import pytest

from tests.support.jobs import endless_request, long_request, paper_request
from tvpfit.model.catalogue import catalogue
from tvpfit.spec.request import parse_request
from tvpfit_store.lanes import lane_for


@pytest.mark.parametrize(
    ("request_data", "lane"),
    [
        (paper_request(), "quick"),
        (catalogue()["mass_spring"].request, "quick"),
        (paper_request(varying={"force": {}}, filter={}), "medium"),
        (long_request(5_000), "medium"),
        (endless_request(), "long"),
    ],
)
def test_a_job_joins_the_lane_of_its_size(request_data, lane):
    assert lane_for(parse_request(request_data)) == lane


def test_predicting_does_not_cost_the_rows_again():
    assert lane_for(parse_request(long_request(50_000, members=1_000)), fitted=True) == "quick"


def test_a_model_that_is_slow_to_compile_is_not_quick():
    long = {"equations": {"p": "v", "v": "force" + " - 1e-3*sin(p*v)" * 200}}
    assert lane_for(parse_request(paper_request(model=long, constants={}))) == "medium"
