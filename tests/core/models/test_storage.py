import io
import json
import zipfile

import numpy as np
import pytest

from unweave.core import InputError, load_model, save_model
from unweave.core.models.storage import model_from_bytes, model_to_bytes


def rewritten(model, name, change):
    raw = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(model_to_bytes(model))) as old, zipfile.ZipFile(raw, "w") as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return raw.getvalue()


def npy(array):
    np.save(raw := io.BytesIO(), array)
    return raw.getvalue()


def test_a_saved_model_is_the_same_model(powerlaw, tmp_path):
    save_model(powerlaw, path := tmp_path / "a.model")
    loaded = load_model(path)
    assert (loaded.info, loaded.digest, loaded.ref.file) == (powerlaw.info, powerlaw.digest, str(path))
    assert np.array_equal(loaded.sample_spectra, powerlaw.sample_spectra)
    assert powerlaw.renamed("other").digest == powerlaw.digest
    with pytest.raises(InputError, match="already exists"):
        save_model(powerlaw, path)


def test_damage_of_any_kind_gets_one_message(powerlaw, tmp_path):
    raw = model_to_bytes(powerlaw)
    flipped = [raw[:at] + bytes([raw[at] ^ 255]) + raw[at + 1 :] for at in (200, len(raw) // 2)]
    changed = [
        rewritten(powerlaw, "origin.npy", lambda _: npy(np.ones(2))),
        rewritten(powerlaw, "origin.npy", lambda _: npy(np.array([{}], object))),
        rewritten(powerlaw, "model.json", lambda _: b"[]"),
        rewritten(powerlaw, "model.json", lambda text: text.replace(b"photon_index", b"kt")),
    ]
    for content in (b"", raw[:-40], raw[: len(raw) // 2], *flipped, *changed):
        (path := tmp_path / "bad.model").write_bytes(content)
        with pytest.raises(InputError, match=r"bad\.model is damaged"):
            load_model(path)
    with pytest.raises(InputError, match="could not be read"):
        load_model(tmp_path / "absent.model")


def test_an_xspec_table_is_sent_to_its_family_and_not_called_damaged(tmp_path):
    (path := tmp_path / "table.mod").write_bytes(b"SIMPLE  =  T")
    with pytest.raises(InputError, match=r"table\.mod is not an Unweave model.*table:FILE") as caught:
        load_model(path)
    assert "damaged" not in str(caught.value).removeprefix(str(tmp_path))


def test_a_newer_format_is_refused(powerlaw):
    newer = rewritten(powerlaw, "model.json", lambda text: json.dumps(json.loads(text) | {"version": 99}))
    with pytest.raises(InputError, match="newer Unweave"):
        model_from_bytes(newer)


def test_a_tilde_is_the_home_folder(powerlaw, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    save_model(powerlaw, "~/a.model")
    assert load_model("~/a.model").ref.file == str(tmp_path / "a.model")
