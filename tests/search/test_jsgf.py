import itertools
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from e2e.search.jsgf import read_grammar
from e2e.text.normalizer import Normalizer
from lm.support.errors import InputError

HEADER = "#JSGF V1.0;\ngrammar com.acme.test;\n"


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    path = tmp_path_factory.mktemp("jsgf") / "test.gram"

    def read(rules, header=HEADER, encoding="utf-8", **options):
        path.write_bytes((header + rules).encode(encoding))
        return read_grammar(path, **options)

    return read


def sentences(grammar, longest=4):
    found, paths = set(), [((), grammar.start)]
    for _ in range(longest + 1):
        found |= {" ".join(words) for words, state in paths if state in grammar.finals}
        paths = [((*words, word), to) for words, at in paths for word, (to, _) in grammar.arcs[at].items()]
    return found


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ("public <s> = a b | c;", {"a b", "c"}),
        ("public <s> = a (b | c) [d];", {"a b", "a c", "a b d", "a c d"}),
        ("public <s> = a b c*;", {"a b", "a b c", "a b c c"}),
        ("public <s> = (a b)+;", {"a b", "a b a b"}),
        (
            "public <s> = <x> <test.x> <com.acme.test.y>; <x> = a | b; <y> = c;",
            {"a a c", "a b c", "b a c", "b b c"},
        ),
        ("public <s> = a; public <t> = b; <u> = c;", {"a", "b"}),
        ("public <s> = a {one} {t\\}w;o\n} | (b) {};", {"a", "b"}),
        ("/** doc\n * @example a */ public <s> = a // b;\n /* | c */ d;", {"a d"}),
        (r'public <s> = "new york" | "\"" | "\\" | "a;/*";', {"new york", '"', "\\", "a;/*"}),
        ("public <s> = a <NULL> b | c <VOID> | <NULL>;", {"a b", ""}),
        ("public <s> = a | a and <s>;", {"a", "a and a"}),
        ("public <s> = a <t>; <t> = b [<s>];", {"a b", "a b a b"}),
        ("public <s> = /0/ a | /8f/ b | / 3.14e3 / c;", {"b", "c"}),
        ("public <a+b:(c)> = public grammar import;", {"public grammar import"}),
        ("public <s> = <s> | (<NULL>*)+ a;", {"a"}),
    ],
)
def test_sentences(compiled, rules, expected):
    assert sentences(compiled(rules)) == expected


def test_weights_are_shares_and_the_best_parse_counts(compiled):
    grammar = compiled("public <s> = /6/ a (b | c) | /1/ a b | /3/ a d e*;")
    for sentence in ("a b", "a c", "a d e e"):
        assert grammar.score(sentence.split()) == pytest.approx(math.log(0.3))
    assert grammar.score(["a"]) == grammar.score(["z"]) == -math.inf


def test_rival_loops_keep_their_sentences(compiled, caplog):
    grammar = compiled("public <s> = (/1/ a | /9/ b)* c | (/9/ a | /1/ b)* d;")
    assert grammar.score("aac") == pytest.approx(math.log(0.5 * 0.1 * 0.1))
    assert grammar.score("a" * 200 + "c") > -math.inf == grammar.score("a" * 200)
    assert "approximate" in caplog.text


def test_tokens_are_normalised_and_dead_ends_dropped(compiled):
    grammar = compiled('public <s> = "New-York" , Don’t | x y <VOID>;', normalize=Normalizer())
    assert sentences(grammar) == {"new york don't"}
    assert list(grammar.arcs[grammar.start]) == ["new"]


@pytest.mark.parametrize(
    ("header", "encoding"),
    [("#JSGF V1.0 ISO8859-1 fr;\r\n", "latin-1"), ("#JSGF v1.0 UTF-8;", "utf-8-sig"), ("", "utf-16")],
)
def test_encodings(compiled, header, encoding):
    assert sentences(compiled("public <s> = café;", header, encoding)) == {"café"}


def test_a_long_list_in_a_loop_stays_small(compiled):
    grammar = compiled(f"public <s> = ({' | '.join(f'w{n}' for n in range(5000))})+;")
    assert len(grammar.arcs) == 2


def test_imports(tmp_path):
    (tmp_path / "acme").mkdir()
    (tmp_path / "acme/digits.gram").write_text("grammar acme.digits; public <n> = <own>; <own> = one;")
    (tmp_path / "more.jsgf").write_text("grammar more; public <n> = two;")

    def read(text):
        (tmp_path / "main.gram").write_text(text)
        return sentences(read_grammar(tmp_path / "main.gram"))

    both = "import <acme.digits.*>; import <more.n>;"
    assert read("import <acme.digits.n>; public <s> = <n> <own>; <own> = mine;") == {"one mine"}
    assert read(both + "public <s> = <digits.n> <more.n>;") == {"one two"}
    assert read("public <s> = <acme.digits.n>;") == {"one"}
    with pytest.raises(InputError, match="several imported"):
        read(both + "public <s> = <n>;")
    with pytest.raises(InputError, match="private"):
        read(both + "public <s> = <own>;")


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ("public <s> = a\n<t> = b;", ":4: expected ; to end <s>.*lack its ;"),
        ("public <s> = a\n\n", ":3: expected ; to end <s>, found the end"),
        ("public <s> = (a\n| b];", r":4: expected \) to close the \( of line 3"),
        ("public <s> = a | | b;", ":3: expected a word"),
        ("public <s> = ();", ":3: expected a word"),
        ("public <s> = a;\n<t> = <digt>; <digit> = b;", ":4: <digt> is not defined. Did you mean <digit>"),
        ("public <s> = a;\n<s> = b;", ":4: <s> is already defined"),
        ("<NULL> = a;", ":3: <NULL> is already defined"),
        ("<s> = a;", "no public rule"),
        ("public <s> = <s> a | a;", ":3: <s> refers to itself"),
        ("public <s> = a <t> b | c;\n<t> = <s>;", ":4: <s> refers to itself"),
        ("public <s> = a <s>;", "allows no sentence"),
        ("public <s> = /1/ a | b;", ":3: only some alternatives"),
        ("public <s> = /0/ a | /0/ b;", ":3: the weights must"),
        ("public <s> = /1e308/ a | /1e308/ b;", ":3: the weights must"),
        *((f"public <s> = /{weight}/ a;", ":3: expected a weight") for weight in ("-1", "nan", "0,5")),
        ('\npublic <s> = "a;\n"', ":4: a quoted token is not closed"),
        ("/* \n */ public <s> = a; /* b", ":4: a comment or a weight is not closed"),
        ("public <s> = a {b;", ":3: a tag is not closed"),
        ("public <my rule> = a;", ":3: a rule name"),
        ("import <absent.*>; public <s> = <t>;", ":3: no grammar absent"),
        ("import <../up.*>; public <s> = <t>;", ":3: .*plain grammar name"),
    ],
)
def test_errors_name_the_line_and_the_cause(compiled, rules, message):
    with pytest.raises(InputError, match=message):
        compiled(rules)


LIMITS = {
    "brackets nest": "public <s> = " + "(" * 100_000,
    "rules and brackets nest": "".join(f"public <r{n}> = a <r{n + 1}>;" for n in range(999)) + "<r999> = a;",
    "may hold": "// padding\n" * 200_000,
    "too large": "".join(f"public <r{n}> = <r{n + 1}> <r{n + 1}>;" for n in range(60)) + "<r60> = a;",
    "is too large": "public <s> = (a | b)* a" + " (a | b)" * 40 + ";",
}


@pytest.mark.parametrize("message", LIMITS)
def test_limits(compiled, monkeypatch, message):
    monkeypatch.setattr("e2e.search.jsgf.automaton.MAX_STEPS", 100_000)
    with pytest.raises(InputError, match=message):
        compiled(LIMITS[message])


def test_the_deepest_grammar_allowed_fits_the_stack(compiled):
    chain = "".join(f"<r{n}> = <r{n + 1}>;" for n in range(145))
    grammar = compiled(f"public <s> = <r0>; {chain} <r145> = {'[b | a ' * 100}c{']+' * 100};")
    assert grammar.score(["b"]) == pytest.approx(math.log(0.5))


# The slow twin: an expression is its text and its sentences of up to four words, with their best scores.
def best_of(pairs):
    best = {}
    for words, score in pairs:
        if len(words) <= 4:
            best[words] = max(score, best.get(words, -math.inf))
    return best


def joined(left, right):
    return best_of((u + v, left[u] + right[v]) for u in left for v in right)


def chain(left, right):
    return f"({left[0]} {right[0]})", joined(left[1], right[1])


def choice(left, right, weight):
    shares = (left[1], weight / (weight + 1)), (right[1], 1 / (weight + 1))
    scores = ((words, score + math.log(share)) for side, share in shares for words, score in side.items())
    return f"(/{weight}/ {left[0]} | /1/ {right[0]})", best_of(scores)


def repeat(inner, form):
    text, scores = inner
    for _ in range(0 if "[" in form else 3):
        scores = best_of([*scores.items(), *joined(scores, inner[1]).items()])
    return form.format(text), scores if "+" in form else scores | {"": 0.0}


EXPRESSIONS = st.recursive(
    st.sampled_from([("a", {"a": 0.0}), ("b", {"b": 0.0}), ("<NULL>", {"": 0.0}), ("<VOID>", {})]),
    lambda inner: (
        st.builds(chain, inner, inner)
        | st.builds(choice, inner, inner, st.integers(1, 3))
        | st.builds(repeat, inner, st.sampled_from(["[{}]", "({})*", "({})+"]))
    ),
    max_leaves=10,
)


@settings(max_examples=150)
@given(EXPRESSIONS)
def test_scores_agree_with_enumeration(compiled, expression):
    text, scores = choice(expression, ("c", {"c": 0.0}), 1)
    grammar = compiled(f"public <s> = {text};")
    for length in range(5):
        for words in itertools.product("ab", repeat=length):
            assert grammar.score(words) == pytest.approx(scores.get("".join(words), -math.inf))


PIECES = [
    *'ab;=|*+()[]{}<>"/\\\n\0é',
    "<s>",
    "<t>",
    "<.>",
    "<VOID>",
    "/2/",
    "/*",
    "public ",
    "import ",
    ";<t>=",
]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(PIECES), max_size=12))
def test_any_text_gives_a_grammar_or_an_input_error(compiled, pieces):
    try:
        assert compiled(f"public <s> = {''.join(pieces)};").finals
    except InputError as error:
        assert "test.gram" in str(error)
