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


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a = " + "[" * 600 + "]" * 600, "more than 32 levels"),
        ("a = " + "{ b = " * 600 + "1" + " }" * 600, "more than 32 levels"),
        ("a" + '."b"' * 100_000 + " = 1", "more than 32 levels"),
        ("[a" + ".b" * 600 + "]", "more than 32 levels"),
        ("a = " + "{ b.c.d = " * 12 + "1" + " }" * 12, "more than 32 levels"),
        ("#" * 2**20 + "\n", "larger than 1 MiB"),
        ("a = " + "9" * 5000, "not valid TOML"),
    ],
    ids=["arrays", "tables", "dotted key", "header", "both", "size", "digits"],
)
def test_a_file_past_the_limits_is_refused(tmp_path, text, cause):
    (tmp_path / "task.toml").write_text(text)
    with pytest.raises(UsageError, match=cause):
        read_toml(tmp_path / "task.toml", UsageError)


def test_brackets_and_points_in_values_and_comments_do_not_count(tmp_path):
    marks = "[{." * 40
    text = f"""a = "\\"{marks}"  # {marks}\nb = '''\n{marks}'''\nc = [{"[1.5], " * 40}]"""
    (tmp_path / "task.toml").write_text(text)
    expected = {"a": f'"{marks}', "b": marks, "c": [[1.5]] * 40}
    assert read_toml(tmp_path / "task.toml", UsageError) == expected
