import pytest

from unweave.core.text_encoding import any_text, unicode_text

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("text", ["", "wave (Å),Hα ±°\r\n1,−2\r\n", "# \u200b σ 日本語\n1 2\n\x1a"])
def test_unicode_comes_back_as_it_was(encoding, text, caplog):
    assert any_text(text.encode(encoding)) == unicode_text(text.encode(encoding)) == text
    assert not caplog.records


def test_a_big_endian_mark_is_followed():
    assert any_text("\ufeffλ,flux\n".encode("utf-16-be")) == "λ,flux\n"


def test_a_spreadsheets_encoding_keeps_its_units_and_is_no_json():
    text = "wave (µm);Å “étoile”\n"
    assert any_text(text.encode("cp1252")) == text
    with pytest.raises(UnicodeDecodeError):
        unicode_text(text.encode("cp1252"))


def test_a_comment_in_any_other_encoding_spoils_no_number():
    assert any_text("# 星、雲\n1 2\n".encode("shift_jis")).endswith("\n1 2\n")
