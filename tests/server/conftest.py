import pytest

pytest.register_assert_rewrite("server.keyed", "server.scene")

from server.scene import Scene  # noqa: E402


@pytest.fixture
def scene(net):
    return Scene(net)


@pytest.fixture
def either_scene(net, family):
    """A scene for each IP version."""
    return Scene(net, family)
