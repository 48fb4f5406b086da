"""One contract for every scaler, then what is particular to each."""

import sys
from functools import partial
from types import SimpleNamespace

import pytest

from tests.support.aws import Moto
from tests.support.command import CommandFleet
from tests.support.daemon import two_sites
from tests.support.kubernetes import FakeKubernetes
from tests.support.problems import FLAT
from vsps import Datacenter, InputError
from vsps.adapters.errors import OutsideError
from vsps.adapters.retries import with_retries
from vsps.control.observe.telemetry import FleetState
from vsps.inputs.config.schema import Config
from vsps.service.systems import Systems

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

    def group():
        return client.describe_auto_scaling_groups(AutoScalingGroupNames=[name])["AutoScalingGroups"][0]

    def fail(*kinds):
        moto.faults[:] = [{"busy": "Throttling", "denied": "AccessDenied"}.get(kind, kind) for kind in kinds]

    access = moto.access | {"type": "aws", "group": name}
    return SimpleNamespace(
        client=client, group=group, access=access, fail=fail, desired=lambda: group()["DesiredCapacity"]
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
    api.forbidden.add("horizontalpodautoscalers")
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
