import os

import pytest

from jaxdcop.compilation.disk import without_lines


def test_only_the_named_lines_are_dropped_even_after_an_error(capfd):
    with pytest.raises(KeyError), without_lines(b"false"):
        os.write(2, b"one\na false alarm\ntwo\n")
        raise KeyError
    os.write(2, b"false, but later\n")
    assert capfd.readouterr().err == "one\ntwo\nfalse, but later\n"
