"""The place that `naming` puts before a message."""

import pytest

from gwplugins.core.errors import InputError, naming


@pytest.mark.parametrize(
    ("also", "raised", "message"), [((), OSError, "^gone$"), ((OSError,), InputError, "^a.txt: gone$")]
)
def test_other_errors_are_named_only_if_asked_for(also, raised, message):
    with pytest.raises(raised, match=message), naming("a.txt", *also):
        raise OSError("gone")
