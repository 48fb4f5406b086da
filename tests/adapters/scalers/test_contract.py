"""One contract for every scaler, then what is particular to each."""

import json
import os
import ssl
import sys
from functools import partial
from types import SimpleNamespace

import pytest
import trustme
from cryptography import x509

from tests.support.aws import Moto
from tests.support.command import CommandFleet
from tests.support.daemon import two_sites
from tests.support.kubernetes import FakeKubernetes
from tests.support.problems import FLAT
from vsps import Datacenter, InputError
from vsps.adapters.clients import kubernetes as kubernetes_client
from vsps.adapters.clients.secrets import tls_context
from vsps.adapters.clients.web import request_json
from vsps.adapters.contracts import Caveat
from vsps.adapters.errors import OutsideError
from vsps.adapters.retries import with_retries
from vsps.adapters.scalers import autoscaling
from vsps.control.observe.telemetry import FleetState
from vsps.inputs.config.schema import Config
from vsps.service.systems import Systems

pytestmark = pytest.mark.slow

LIMITS = Datacenter(1, FLAT, max_servers=10)


def allowed():
    pass


def refused():
    raise OutsideError("not the leader", retry=False)


def scaler_for(access, name="near", **more):
    config = two_sites()
    config["datacenters"][0] |= {"name": name, "scaler": access | more}
    return Systems.of(Config.model_validate(config)).scalers[name]


@pytest.fixture
def kubernetes(tmp_path, stack):
    api = stack.enter_context(FakeKubernetes(tmp_path))
    web = api.workloads["deployments", "web"] = {"desired": 3, "ready": 3}

    def fail(*kinds):
        api.faults[:] = [(None, {"busy": 429, "denied": 403}.get(kind, kind)) for kind in kinds]

    return SimpleNamespace(
        api=api, web=web, access=api.access | {"name": "web"}, fail=fail, desired=lambda: web["desired"]
    )


@pytest.fixture
def aws(stack):
    moto = stack.enter_context(Moto("autoscaling"))
    client, name = moto.client, moto.name
    client.create_launch_configuration(LaunchConfigurationName=name, ImageId="ami-12c6146b", InstanceType="t3.micro")
    sizes = {"MinSize": 0, "MaxSize": 10, "DesiredCapacity": 3, "AvailabilityZones": ["us-east-1a"]}
    client.create_auto_scaling_group(AutoScalingGroupName=name, LaunchConfigurationName=name, **sizes)
    hook = {"AutoScalingGroupName": name, "LifecycleHookName": "boot"}
    client.put_lifecycle_hook(**hook, LifecycleTransition="autoscaling:EC2_INSTANCE_LAUNCHING")

    def group():
        return client.describe_auto_scaling_groups(AutoScalingGroupNames=[name])["AutoScalingGroups"][0]

    def fail(*kinds):
        moto.faults[:] = [{"busy": "Throttling", "denied": "AccessDenied"}.get(kind, kind) for kind in kinds]

    access = moto.access | {"type": "aws", "group": name}
    return SimpleNamespace(
        moto=moto,
        drop_hook=lambda: client.delete_lifecycle_hook(**hook),
        client=client,
        group=group,
        access=access,
        fail=fail,
        desired=lambda: group()["DesiredCapacity"],
    )


@pytest.fixture
def command(tmp_path):
    fleet = CommandFleet(tmp_path / "fleet", 3)
    return SimpleNamespace(fleet=fleet, access=fleet.access, fail=fleet.fail, desired=lambda: fleet.state["desired"])


@pytest.fixture(params=["kubernetes", "aws", "command"])
def target(request):
    return request.getfixturevalue(request.param)


async def test_it_sets_an_absolute_count_down_to_zero_and_reads_it_back(target):
    scaler = scaler_for(target.access)
    assert await scaler.read() == FleetState(3, 3)
    for servers in (7, 7, 0):
        await scaler.scale(servers, allowed)
        assert (await scaler.read()).desired == target.desired() == servers


async def test_checking_and_a_refused_permit_change_nothing(target):
    scaler = scaler_for(target.access)
    assert "3 desired, 3 ready" in await scaler.check(LIMITS)
    with pytest.raises(OutsideError, match="not the leader"):
        await scaler.scale(9, refused)
    assert target.desired() == 3


async def test_a_passing_failure_is_retried_and_a_lasting_one_is_not_for_ever(target):
    scaler = scaler_for(target.access)
    target.fail("busy", "busy")
    await with_retries(partial(scaler.scale, 5, allowed))
    target.fail("busy", "busy", "busy")
    with pytest.raises(OutsideError, match="injected"):
        await with_retries(partial(scaler.scale, 6, allowed))
    assert target.desired() == 5


@pytest.mark.parametrize("fault", ["denied", "hang"])
async def test_a_failed_read_is_an_error_and_never_zero(target, fault):
    target.fail(fault)
    with pytest.raises(OutsideError, match="injected" if fault == "denied" else "within|timeout"):
        await scaler_for(target.access, timeout_seconds=2).read()


async def test_kubernetes_counts_only_ready_pods(kubernetes):
    kubernetes.web |= {"desired": 5, "ready": 0}
    assert await scaler_for(kubernetes.access).read() == FleetState(5, 0)


async def test_kubernetes_retries_a_conflict_but_not_a_403(kubernetes):
    scaler = scaler_for(kubernetes.access)
    kubernetes.api.faults[:] = [("PATCH", 409)]
    await with_retries(partial(scaler.scale, 5, allowed))
    kubernetes.api.faults[:] = [("PATCH", 403)]
    with pytest.raises(OutsideError, match="403"):
        await with_retries(partial(scaler.scale, 6, allowed))
    assert kubernetes.api.writes == [5]


async def test_kubernetes_refuses_a_target_that_an_hpa_controls_or_might(kubernetes):
    scaler, api = scaler_for(kubernetes.access), kubernetes.api
    api.hpas.append({"metadata": {"name": "other"}, "spec": {"scaleTargetRef": {"kind": "StatefulSet", "name": "web"}}})
    await scaler.scale(4, allowed)
    api.hpas.append({"metadata": {"name": "rival"}, "spec": {"scaleTargetRef": {"kind": "Deployment", "name": "web"}}})
    with pytest.raises(OutsideError, match="the HPA rival also controls"):
        await scaler.scale(5, allowed)
    # Dry-run beside the present autoscaler has to see the fleet.
    assert (await scaler.read()).desired == 4
    assert isinstance(found := await scaler.check(LIMITS), Caveat)
    assert "the HPA rival" in found
    api.forbidden.add("horizontalpodautoscalers")
    assert (await scaler.read()).desired == 4
    with pytest.raises(OutsideError, match="forbidden"):
        await scaler.scale(6, allowed)
    assert api.writes == [4]


@pytest.mark.parametrize("version", ["v1", "v1beta1"])
async def test_kubernetes_runs_the_exec_plugin_again_when_its_token_expires(version, tmp_path, stack):
    api = stack.enter_context(FakeKubernetes(tmp_path, version))
    api.workloads["statefulsets", "web"] = {"desired": 2, "ready": 1}
    scaler = scaler_for(api.access | {"name": "web", "kind": "StatefulSet"})
    await scaler.read()
    api.rotate_token("second")
    assert await with_retries(scaler.read) == FleetState(2, 1)


async def test_a_statefulsets_terminating_pods_are_not_ready(kubernetes):
    kubernetes.api.workloads["statefulsets", "web"] = {"desired": 3, "ready": 2, "terminating": 2}
    scaler = scaler_for(kubernetes.access, kind="StatefulSet")
    assert await scaler.read() == FleetState(3, 2)
    kubernetes.api.forbidden.add("pods")
    assert await scaler.read() == FleetState(3, 3)
    assert "right to list pods" in await scaler.check(LIMITS)


def with_plugin(api, script):
    """In a folder beside the kubeconfig, and named by a relative path."""
    program = api.kubeconfig.parent / "bin/plugin"
    program.parent.mkdir()
    program.write_text(f"#!/bin/sh\n{script}\n")
    program.chmod(0o755)
    config = json.loads(api.kubeconfig.read_text())
    config["users"][0]["user"]["exec"] |= {"command": "./bin/plugin", "args": []}
    api.kubeconfig.write_text(json.dumps(config))


async def test_an_exec_plugin_is_found_relative_to_the_kubeconfig(kubernetes):
    with_plugin(kubernetes.api, """echo '{"status": {"token": "first"}}'""")
    assert await scaler_for(kubernetes.access).read() == FleetState(3, 3)


async def test_an_exec_plugin_that_fails_is_quoted(kubernetes):
    with_plugin(kubernetes.api, "echo the login has expired >&2; exit 1")
    with pytest.raises(OutsideError, match=r"no credentials.*the login has expired"):
        await scaler_for(kubernetes.access).read()


async def test_an_exec_plugin_that_hangs_is_killed(kubernetes, tmp_path, monkeypatch):
    monkeypatch.setattr(kubernetes_client, "_PLUGIN_SECONDS", 2)
    with_plugin(kubernetes.api, f"echo $$ > {tmp_path}/pid; exec sleep 600")
    with pytest.raises(OutsideError, match="timed out"):
        await scaler_for(kubernetes.access).read()
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


async def test_an_authority_without_the_newer_extensions_is_trusted_under_strict_defaults(tmp_path, stack, monkeypatch):
    def as_in_python_313(*arguments, **options):
        context = lenient(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    def add_unless_identifier(builder, extension, critical):
        return builder if "KeyIdentifier" in type(extension).__name__ else add(builder, extension, critical)

    lenient, authority, add = ssl.create_default_context, trustme.CA(), x509.CertificateBuilder.add_extension
    monkeypatch.setattr(x509.CertificateBuilder, "add_extension", add_unless_identifier)
    api = stack.enter_context(FakeKubernetes(tmp_path, authority=authority))
    api.workloads["deployments", "web"] = {"desired": 3, "ready": 3}
    monkeypatch.setattr(ssl, "create_default_context", as_in_python_313)
    assert await scaler_for(api.access | {"name": "web"}).read() == FleetState(3, 3)
    strict = as_in_python_313(cadata=authority.cert_pem.bytes().decode())
    with pytest.raises(OutsideError, match="Authority Key Identifier"):
        await request_json(
            "API", "GET", json.loads(api.kubeconfig.read_text())["clusters"][0]["cluster"]["server"], 9, strict
        )


def test_a_rotated_authority_is_read_again(tmp_path):
    path, names = tmp_path / "ca.pem", []
    for second, name in enumerate(("old", "new")):
        trustme.CA(organization_name=name).cert_pem.write_to_path(path)
        os.utime(path, (second, second))
        names.append(tls_context(path).get_ca_certs()[0]["subject"][0][0][1])
    assert names == ["old", "new"]


async def test_aws_instances_are_ready_once_their_target_group_says_so(aws):
    aws.drop_hook()
    vpc = aws.moto.client_for("ec2").describe_vpcs()["Vpcs"][0]["VpcId"]
    made = aws.moto.client_for("elbv2").create_target_group(Name=aws.moto.name, Protocol="HTTP", Port=80, VpcId=vpc)
    arns = [made["TargetGroups"][0]["TargetGroupArn"]]
    aws.client.attach_load_balancer_target_groups(AutoScalingGroupName=aws.moto.name, TargetGroupARNs=arns)
    aws.moto.starting.add(aws.group()["Instances"][0]["InstanceId"])
    scaler = scaler_for(aws.access)
    assert "3 desired, 2 ready by target health" in await scaler.check(LIMITS)
    aws.moto.starting.clear()
    assert await scaler.read() == FleetState(3, 3)
    # A policy that was written for an earlier release lacks this right.
    aws.moto.denied.add("DescribeTargetHealth")
    assert await scaler.read() == FleetState(3, 3)
    with pytest.raises(OutsideError, match=r"AccessDenied.*DescribeTargetHealth"):
        await scaler.check(LIMITS)


async def test_aws_with_no_sign_of_readiness_fails_the_check_and_waits(aws, monkeypatch):
    aws.drop_hook()
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(autoscaling, "time", clock)
    now, scaler, ready = 0, scaler_for(aws.access), []
    with pytest.raises(OutsideError, match="add a launch lifecycle hook"):
        await scaler.check(LIMITS)
    await scaler.scale(5, allowed)
    for now in (10, 309, 310):
        # Each is a new scaler, as after a reload.
        ready.append((now, (await scaler_for(aws.access).read()).ready))
    assert ready == [(10, 3), (309, 3), (310, 5)]
    assert "by a wait of 45 s" in await scaler_for(aws.access, warmup_seconds=45).check(LIMITS)


async def test_aws_warns_of_the_groups_own_policy(aws):
    policy = {"PolicyName": "cpu", "AdjustmentType": "ChangeInCapacity", "ScalingAdjustment": 1}
    aws.client.put_scaling_policy(AutoScalingGroupName=aws.moto.name, **policy)
    assert "its policy cpu also scales it" in await scaler_for(aws.access).check(LIMITS)


@pytest.mark.parametrize("where", ["file", "environment"])
async def test_aws_picks_up_rotated_credentials(where, aws, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    scaler = scaler_for(aws.access, **{"profile": "fleet"} if where == "file" else {})
    for key in ("first", "second"):
        aws.moto.valid_key = key
        (tmp_path / "credentials").write_text(f"[fleet]\naws_access_key_id = {key}\naws_secret_access_key = x\n")
        if where == "environment":
            monkeypatch.setenv("AWS_ACCESS_KEY_ID", key)
        assert await with_retries(scaler.read) == FleetState(3, 3)


async def test_aws_counts_only_healthy_instances_in_service(aws):
    aws.client.set_instance_health(InstanceId=aws.group()["Instances"][0]["InstanceId"], HealthStatus="Unhealthy")
    assert await scaler_for(aws.access).read() == FleetState(3, 2)


async def test_aws_keeps_within_the_groups_limits_and_says_so(aws):
    scaler = scaler_for(aws.access)
    aws.fail("ResourceContention", "ScalingActivityInProgress")
    with pytest.raises(OutsideError, match="set to 10, not 50"):
        await with_retries(partial(scaler.scale, 50, allowed))
    assert aws.desired() == 10
    with pytest.raises(OutsideError, match="set min_servers and max_servers"):
        await scaler.check(Datacenter(1, FLAT))


async def test_a_command_gets_a_name_as_one_argument_and_no_shell(command):
    name = "a b; $(exit 1) '{servers}'"
    await scaler_for(command.access, name).scale(4, allowed)
    assert command.fleet.state["name"] == name


async def test_a_command_that_prints_nothing_is_not_a_count_of_zero(command):
    (command.fleet.folder / "state").write_text("")
    with pytest.raises(OutsideError, match="must print"):
        await scaler_for(command.access).read()


@pytest.mark.parametrize(
    ("module", "access"),
    [("boto3", {"type": "aws", "group": "g"}), ("kubernetes_asyncio", {"type": "kubernetes", "name": "web"})],
)
def test_a_missing_extra_gives_the_command_that_installs_it(module, access, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{access["type"]}\]"'):
        scaler_for(access)
