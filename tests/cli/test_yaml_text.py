import codecs

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from dropel import InputError
from dropel.settings.yaml_text import MAX_BYTES, parse_yaml

TEXT = "# réglages\nreward: coût\nfeatures: [âge, 性別]\n"
PARSED = {"reward": "coût", "features": ["âge", "性別"]}


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32")),
        *(TEXT.encode(name) for name in ("utf-16-le", "utf-16-be")),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        "# réglages\n".encode("cp1252") + TEXT.encode(),
    ],
)
def test_every_way_of_saving_gives_the_same_settings(data):
    assert parse_yaml(data) == PARSED


def test_a_value_in_a_legacy_code_page_is_refused_not_guessed():
    with pytest.raises(InputError, match=r"line 2 is not UTF-8.*Save it as UTF-8"):
        parse_yaml("action: a\nreward: coût\n".encode("cp1252"))


@pytest.mark.parametrize("label", ["007", "1.0", "1e3", "no", "ON", "12:30", "2026-01-02", "0x1F"])
def test_labels_keep_their_spelling(label):
    assert parse_yaml(f"{label}: [{label}]".encode()) == {label: [label]}


def test_no_break_spaces_count_as_spaces_before_a_value_and_not_within_it():
    text = "a:\xa01\nb:\n\xa0\xa0-\xa0x\xa0y"
    assert parse_yaml(text.encode()) == {"a": "1", "b": ["x\xa0y"]}


def test_anchors_and_merges_work():
    text = b"a: &shared {x: 1, y: 2}\nb: {<<: *shared, y: 3}\nc: ~"
    assert parse_yaml(text) == {"a": {"x": "1", "y": "2"}, "b": {"x": "1", "y": "3"}, "c": None}


def bomb(step):
    return "a0: &a0 {x: y}\n" + "".join(
        f"a{n}: &a{n} {step.replace('_', ', '.join([f'*a{n - 1}'] * 9))}\n" for n in range(1, 14)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3 repeats the key 'a'"),
        ("p:\n  x: 1\n  x: 2", "line 3 repeats the key 'x'"),
        (bomb("[_]"), "past 20,000 values"),
        (bomb("{<<: [_]}"), "past 20,000 values"),
        ("a: &a [*a]", "nested more than"),
        ("a: " + "[" * 100_000, "nested more than"),
        ("- " * 100_000, "nested more than"),
        ("#" * (MAX_BYTES + 1), "larger than"),
        ("a: !!python/name:os.getcwd x", "Tags are not read"),
        ("a:\n\tb: 1", "line 2 .*spaces, not tabs"),
        ('log: "C:\\Users\\me"', "single quotes"),
        ("a: 1\n---\nb: 2", "line 2 .*single document"),
        ("[a]: 1", "where a key belongs"),
        ("a: 1\nb: \x01", "line 2 holds a control character"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_refused_with_the_reason(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text.encode())


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.binary(max_size=40) | st.text("a1:- \n[]{}&*!<,\"'\\xU|>#%?", max_size=30).map(str.encode)
)
def test_any_bytes_parse_or_raise_an_input_error(data):
    try:
        parsed = parse_yaml(data)
    except InputError:
        return
    assert parsed is None or isinstance(parsed, str | list | dict)


_words = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\ufffd"), max_size=6)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.dictionaries(_words, _words | st.lists(_words, max_size=3), max_size=3))
def test_what_pyyaml_writes_is_read_back(mapping):
    assert parse_yaml(yaml.safe_dump(mapping).encode()) == mapping
