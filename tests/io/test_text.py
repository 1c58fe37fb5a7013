import pytest
from hypothesis import given
from hypothesis import strategies as st

from jointrecon_torch.io import read_text
from tests.io.checks import ENCODINGS

values = st.text(st.characters(categories=["L", "N", "P", "S"]), max_size=8)


@given(st.lists(values, min_size=1), st.sampled_from(["\n", "\r\n", "\r"]), st.booleans())
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_text_survives_any_way_of_saving(tmp_path_factory, encoding, names, newline, mark):
    text = "".join(f'name = "{name}"\n' for name in names)
    path = tmp_path_factory.getbasetemp() / "größe 脳.toml"
    path.write_bytes(("\ufeff" * mark + text.replace("\n", newline)).encode(encoding))
    assert read_text(path) == text


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        ('a = 1\r\nb = "Müller"'.encode("cp1252"), r"line 2 .*0xFC.*code page.*UTF-8"),
        ("a = 1".encode("utf-16")[:-1], "truncated"),
        (b"alpha = 1\0\1\2 and so on", "binary"),
    ],
)
def test_what_is_not_unicode_is_refused(tmp_path, raw, cause):
    (tmp_path / "a.toml").write_bytes(raw)
    with pytest.raises(ValueError, match=rf"a\.toml.*{cause}"):
        read_text(tmp_path / "a.toml")


def test_empty_missing_and_folder(tmp_path):
    (tmp_path / "empty").touch()
    assert read_text(tmp_path / "empty") == ""
    with pytest.raises(FileNotFoundError, match="absent"):
        read_text(tmp_path / "absent")
    with pytest.raises(ValueError, match="cannot be read"):
        read_text(tmp_path)
