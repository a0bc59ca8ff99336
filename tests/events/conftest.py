import pytest

from pyro_excursions.events import read_events


@pytest.fixture
def write(tmp_path):
    """Save text or bytes as a file."""

    def save(content, name="events.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(write):
    """Read text or bytes as a file of events."""
    return lambda content, **options: read_events(write(content), **options)
