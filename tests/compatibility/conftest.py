"""What every test may ask for. `scripts/compatibility.sh` runs them."""

import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("harness")

from harness import Volume  # noqa: E402


@pytest.fixture
def volume():
    with tempfile.TemporaryDirectory(prefix="blrcfs-compatibility-") as home:
        volume = Volume(Path(home).resolve())
        yield volume
        volume.close()
        # Shown if the test has failed.
        print(volume.log.read_text(errors="replace"))
