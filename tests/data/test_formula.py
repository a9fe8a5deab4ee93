import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import polars_nonprob as pn
from polars_nonprob.data.formula import parse


def names(text):
    return [":".join(atom.column for atom in term) for term in parse(text).terms]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + b:c", ["a", "b:c"]),
        ("~ a*b", ["a", "b", "a:b"]),
        ("(a + b):c", ["a:c", "b:c"]),
        ("a*b - b:a", ["a", "b"]),
        ("a + a + a:a", ["a"]),
        ("`x + y`:`it``s` + płeć + R.S", ["x + y:it`s", "płeć", "R.S"]),
        ("C + I + C(C)", ["C", "I", "C"]),
        ("1", []),
    ],
)
def test_expansion(text, expected):
    assert names(text) == expected


@pytest.mark.parametrize("text", ["a - 1", "-1 + a", "0 + a", "a + 0"])
def test_no_intercept(text):
    assert not parse(text).intercept
    assert parse(f"{text} + 1").intercept


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + + b", "position 5"),
        ("a b", "position 3"),
        ("(a + b", "the end"),
        ("", "the end"),
        ("y ~ a", "first argument"),
        ("log(a)", "Polars expressions"),
        ("__import__('os')", "not known"),
        ("I(a^2)", "position 4"),
        ("`a", "backtick"),
        ("(" * 60 + "a" + ")" * 60, "50 levels"),
        ("a+" * 6000 + "a", "10,000"),
        ("*".join(f"v{k}" for k in range(40)), "5,000"),
    ],
    ids=range(12),
)
def test_errors(text, message):
    with pytest.raises(pn.OptionError, match=message):
        parse(text)


@given(st.lists(st.text(min_size=1), min_size=1, max_size=4, unique=True))
def test_backticks_carry_any_name(columns):
    assert names(" + ".join(f"`{name.replace('`', '``')}`" for name in columns)) == columns


@settings(max_examples=200)
@given(st.text("ab+-*:() 01`CI~", max_size=12))
def test_any_text_parses_to_distinct_terms_or_is_refused(text):
    try:
        terms = parse(text).terms
    except pn.OptionError as error:
        assert "position" in str(error)
    else:
        assert len({frozenset(term) for term in terms}) == len(terms)


TREES = st.recursive(
    st.sampled_from("abcd"),
    lambda inner: st.tuples(inner, st.sampled_from("+:*"), inner),
    max_leaves=6,
)


@given(TREES)
def test_operators_follow_set_algebra(tree):
    def expand(node):
        if isinstance(node, str):
            return node, {frozenset(node)}
        (left, first), (right, second) = expand(node[0]), expand(node[2])
        crossed = {a | b for a in first for b in second}
        sets = {"+": first | second, ":": crossed, "*": first | second | crossed}
        return f"({left} {node[1]} {right})", sets[node[1]]

    text, expected = expand(tree)
    assert {frozenset(name.split(":")) for name in names(text)} == expected
