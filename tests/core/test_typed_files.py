import pytest

from emubench.core.typed_files import read_toml
from emubench.errors import UsageError


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('a = 1\r\nid =\N{NO-BREAK SPACE}"x"', r"line 2.*no-break space \(U\+00A0\)"),
        ("id = \N{LEFT DOUBLE QUOTATION MARK}x", "left double quotation mark"),
        ("id = \N{MINUS SIGN}1", "minus sign"),
        ('```toml\nid = "x"\n```', "Markdown fence"),
        ("id = x\n", r"line 1, column 6\)\.$"),
    ],
)
def test_what_pasting_left_behind_is_named(tmp_path, text, cause):
    (tmp_path / "task.toml").write_bytes(text.encode())
    with pytest.raises(UsageError, match=cause):
        read_toml(tmp_path / "task.toml", UsageError)
