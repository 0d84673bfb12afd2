"""The files in deploy/, against their schemas, and their commands outside a container."""

import json
import re
import shlex
import tomllib
from importlib.metadata import distribution

import jsonschema
import pytest
import yaml

import campaign
from tests import clusters
from tests.support import ROOT, assert_same_bits, wait_until

DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
MANIFESTS = {
    manifest["kind"]: manifest
    for path in (DEPLOY / "kubernetes").glob("*.yaml")
    for manifest in yaml.safe_load_all(path.read_text())
}


def shipped(package, path):
    return distribution(package).locate_file(f"{package}/{path}").read_text()


def closed(schema):
    """A CRD drops a key that it does not know, so a misspelling would pass unseen."""
    if not isinstance(schema, dict):
        return schema
    strict = {key: closed(value) for key, value in schema.items()}
    return {"additionalProperties": False, **strict} if "properties" in schema else strict


def test_the_compose_file_meets_its_schema():
    schema = shipped("check_jsonschema", "builtin_schemas/vendor/compose-spec.json")
    jsonschema.validate(COMPOSE, json.loads(schema))


@pytest.mark.parametrize("kind", sorted(MANIFESTS.keys() - {"DaskCluster"}))
def test_a_manifest_meets_its_schema(kind):
    import kubernetes_validate

    kubernetes_validate.validate(MANIFESTS[kind], "1.33", strict=True)


def test_the_dask_cluster_meets_its_definition():
    path = "operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"
    definition = yaml.load(
        shipped("dask_kubernetes", path), getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    )
    (version,) = definition["spec"]["versions"]
    manifest = MANIFESTS["DaskCluster"]
    assert manifest["apiVersion"] == f"{definition['spec']['group']}/{version['name']}"
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    jsonschema.Draft4Validator(schema).validate(manifest["spec"])


def test_the_image_has_every_package_and_the_current_version():
    lines = (DEPLOY / "Dockerfile").read_text().splitlines()
    copied = {name for line in lines if line.startswith("COPY") for name in shlex.split(line)[1:-1]}
    assert all((ROOT / name).exists() for name in copied)
    assert copied >= {"pyproject.toml", "README.md", "campaign", "workers", "storage"}
    texts = "".join(path.read_text() for path in DEPLOY.rglob("*") if path.is_file())
    assert set(re.findall(r"mlmc-campaign:(\S+)", texts)) == {campaign.__version__}


def kubernetes_commands():
    cluster, job = MANIFESTS["DaskCluster"]["spec"], MANIFESTS["Job"]["spec"]["template"]
    return [
        pod["spec"]["containers"][0]["args"] for pod in (cluster["scheduler"], cluster["worker"], job)
    ]


def compose_commands():
    return [COMPOSE["services"][name]["command"] for name in ("scheduler", "worker", "coordinator")]


@pytest.mark.parametrize("commands", [compose_commands, kubernetes_commands])
def test_the_commands_run_a_campaign(folder, commands):
    port = clusters.free_port()
    here = {
        r"^tcp://.*|^\$\(DASK_SCHEDULER_ADDRESS\)": f"tcp://127.0.0.1:{port}",
        r"^8786$": str(port),
        r"^:8787$": "127.0.0.1:0",
        r"^/input": str(ROOT / "examples"),
        r"^/data": str(folder),
    }

    def on_loopback(program, *words):
        for pattern, replacement in here.items():
            words = [re.sub(pattern, replacement, word) for word in words]
        return [clusters.BIN / program, *words, *["--host", "127.0.0.1"] * (program == "dask")]

    scheduler, worker, coordinator = (on_loopback(*words) for words in commands())
    with clusters.Processes(folder / "pods") as pods:
        pods.start(*scheduler)
        wait_until(lambda: clusters.is_open(port))
        pods.start(*worker)
        run = pods.start(*coordinator, "--set", "rmse=0.02")
        assert run.wait(120) == 0, run.log.read_text()
    tables = tomllib.loads((ROOT / "examples/asian.toml").read_text())
    assert_same_bits(campaign.open("asian.zarr"), campaign.run(tables | {"rmse": 0.02}))
