import pytest

from tests.catalogue import ESTIMATORS, make_case


@pytest.fixture(scope="module", params=ESTIMATORS)
def case(request):
    return make_case(request.param)
