import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from emubench_leaderboard import formats, text

AWKWARD = st.text(st.sampled_from("<>&\"'`*_[](){}\\|#$%~^!:@=+-./ \n\taw1é"), max_size=30)


@given(st.text())
def test_embedded_json_round_trips_without_a_tag(value):
    embedded = text.script_json(f"</script><!--{value}")
    assert "<" not in embedded
    assert json.loads(embedded) == f"</script><!--{value}"


@given(AWKWARD)
def test_a_markdown_parser_finds_only_the_text_in_its_cell(value):
    source = f"| a | b |\n|---|---|\n| x{text.markdown(value)} | end |"
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(source)
    cell, last = [token for token in tokens if token.type == "inline"][2:]
    assert [(c.type, c.content) for c in cell.children] == [("text", "x" + " ".join(value.split()))]
    assert last.content == "end"


def test_latex_keeps_no_command_of_the_submitter():
    assert text.latex("\\input{x} 5% & a_b^^c\n\n$#~--[") == (
        r"\textbackslash{}input\{x\} 5\% \& a\_b\textasciicircum{}\textasciicircum{}c "
        r"\$\#\textasciitilde{}-{}-{[}"
    )


@pytest.mark.parametrize("value", ["=1+1", "+1", "-1", "@SUM(A1)", " \t\r=1", "\x00=1", "\uff1d1"])
def test_a_formula_becomes_text(value):
    assert text.spreadsheet(value).startswith("'")
    assert text.spreadsheet("a=1") == "a=1"


@pytest.mark.parametrize(
    "url",
    [
        *("javascript:alert(1)", " JavaScript:x//https://a", "data:text/html,x", "file:///x"),
        *("//example.org", "https://", "https:///x", "http://[", "https://a\nb", "example.org", ""),
    ],
)
def test_only_web_addresses_become_links(url):
    assert text.web_link(url) is None
    assert text.web_link(" HTTPS://example.org/a?b=c ") == "HTTPS://example.org/a?b=c"


def test_file_names_are_plain_short_and_distinct():
    names = ["../../up", "CON", "con", "a/b", "a\\b", "模型", "模形", ".", "x" * 999, "Éa\x00"]
    slugs = {text.slug(name, name) for name in names}
    assert len(slugs) == len(names)
    assert all(re.fullmatch("[a-z0-9][a-z0-9-]{12,63}", slug) for slug in slugs)


def test_numbers_and_units_read_well():
    values = [0.59519, 0.00036, -0.16, 0.0, 1234567.0, 12345.6, 0.099996, 3e38]
    expected = ["0.595", "3.60e-4", "-0.160", "0", "1,234,567", "12,346", "0.100", "3.00e38"]
    assert [formats.number(value, 3) for value in values] == expected
    assert [formats.quoted(value) for value in (8.6e-5, 0.2, 16.78)] == ["8.6e-5", "0.2", "16.78"]
    assert [formats.count(value) for value in (0, 999_900, 7.8e6)] == ["0", "1 M", "7.8 M"]
    assert (formats.size(1536), formats.seconds(0.1643)) == ("1.5 KiB", "164 ms")
    assert formats.unit("kg m-2 s-1") == "kg m⁻² s⁻¹"
