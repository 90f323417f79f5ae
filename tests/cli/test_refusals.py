"""Odd settings and damaged files get one line of error, and a refused run changes nothing."""

import json
import shutil

import pytest
import yaml

from tests.helpers import result

SHORT = "network.num_workers=4 rounds=3 exact=false"


def test_a_refused_run_changes_no_file(command):
    first = command(f"{SHORT} problem.weight_decay=0.5")
    files = {path: path.read_bytes() for path in first.directory.rglob("*") if path.is_file()}
    assert "problem.weight_decay=0.5" in yaml.safe_load(files[first.directory / ".hydra/overrides.yaml"])
    assert yaml.safe_load(files[first.directory / ".hydra/config.yaml"])["problem"]["weight_decay"] == 0.5
    assert yaml.safe_load(files[first.directory / ".hydra/hydra.yaml"])["hydra"]["output_subdir"] == ".hydra"
    for line in ("", "resume=true", "resume=true lr=nan"):
        command(f"{SHORT} {line}", ok=False)
    assert {path: path.read_bytes() for path in first.directory.rglob("*") if path.is_file()} == files
    assert (command(f"{SHORT} hydra.output_subdir=settings", out="other").directory / "settings/config.yaml").exists()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("problem.l1=nan", "l1 must be a finite number"),
        ("lr=1e300", "too large to compute with"),
        (f"local_steps={10**23}", "local_steps is too large"),
        ("model=mlp model.hidden=[1000000,1000000]", "above the limit of 8 GB"),
        ("seed=" + "[" * 3000 + "]" * 3000, "more than 16 deep"),
        ("faults.pause=true", "Set faults.offline too"),
        ("min_sites=2", "needs peers="),
    ],
    ids=range(7),
)
def test_an_odd_setting(command, line, cause):
    assert cause in command(f"{SHORT} {line}", ok=False).err


def test_a_model_json_with_a_wrong_field(command, tmp_path):
    (tmp_path / "rows.csv").write_text("a,y\n" + "".join(f"{at % 5},{'uv'[at % 2]}\n" for at in range(30)))
    run = command(f"{SHORT} data=file data.path=rows.csv")
    assert result(run)["rounds"] == 3
    edits = [({"scale": 0}, {}), ({"scale": "a"}, {}), ({"fill": None}, {})]
    edits += [({}, {"classes": classes}) for classes in (None, ["u"], ["u", "u"], ["u", "v", "w"])]
    for at, (of_column, of_model) in enumerate(edits):
        path = shutil.copytree(run.directory, tmp_path / f"edited{at}") / "model.json"
        saved = json.loads(path.read_text()) | of_model
        saved["encoding"]["columns"][0] |= of_column
        path.write_text(json.dumps(saved))
        assert "model.json" in command(f"predict edited{at} rows.csv", ok=False).err
