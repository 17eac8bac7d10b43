import pytest

from kernel.kit import Scene


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "kernel":
            item.add_marker(pytest.mark.unsanitized)  # they start no daemon


@pytest.fixture
def scene(net):
    return Scene(net, 4)


@pytest.fixture
def either_scene(net, family):
    """For what the kernel does separately for each IP version."""
    return Scene(net, family)


@pytest.fixture
def host(net):
    return net.host("host")


@pytest.fixture
def ends(host):
    """A writer and a reader, on plain TCP over loopback."""
    listener = host.listen(80)
    return host.connect("127.0.0.1", 80), host.network.enter(listener.accept()[0])
