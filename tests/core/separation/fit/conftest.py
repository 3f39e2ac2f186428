import pytest

from support.shells import shell_models, small_shell


@pytest.fixture(scope="session")
def models():
    """Those of the shell's line and power law."""
    return shell_models(small_shell().cube)
