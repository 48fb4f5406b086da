"""Two Deployments as the pools of one datacenter, under the real daemon and on the chart's role."""

import threading

from tests.support.daemon import two_sites
from tests.support.processes import eventually

NEEDED = 5


def test_one_pools_pods_vanish_and_stay_pending_the_other_takes_over_and_the_first_returns(site, broker, tap, start):
    site.add_node(node := f"{site.name}-spot")
    site.workload(NEEDED, name="spot", node=node)
    site.workload(0, name="steady")
    pools = [{"name": "spot", "cost_per_hour": 0.3, "spot": True}, {"name": "steady", "cost_per_hour": 1}]
    for pool in pools:
        pool["scaler"] = {"type": "kubernetes", "name": pool["name"]}
    login = site.access({"type": "mqtt"}, pools=pools)
    for pool in pools:
        pool["scaler"] = login | pool["scaler"]
    config = two_sites(broker.url, schedule={"fast_seconds": 0.3, "thorough_seconds": 60})
    config["datacenters"] = [config["datacenters"][0] | {"max_servers": 0, "pools": pools}]
    # At the default SLO, a pool that was lost a second ago is close to not being worth going back to.
    config["sla"]["attainment_percent"] = 99
    config["clients"][0]["rtt_ms"], tap.inputs["demand/city"] = {"near": 10}, 100 * NEEDED - 50
    daemon = start(config)

    def counts():
        return site.replicas("deployments/spot"), site.replicas("deployments/steady")

    eventually(lambda: tap.last("route/city"))
    daemon.wait_cycles(3)
    assert counts() == (NEEDED, 0)

    # The node takes no pod any more, so the scheduler leaves their replacements Pending, and one order stays open.
    site.fit_pods(0, node)
    site.delete("pods?labelSelector=app%3Dspot")
    eventually(lambda: counts() == (1, NEEDED) and site.ready() == NEEDED)
    assert [pod["status"]["phase"] for pod in site.get("pods?labelSelector=app%3Dspot")["items"]][-1:] == ["Pending"]
    assert daemon.metric("vsps_pool_no_stock", pool="spot") == 1
    daemon.wait_metric("vsps_running_cost_per_hour", lambda cost: cost == NEEDED)

    done, ready = threading.Event(), []
    watcher = threading.Thread(target=lambda: [ready.append(site.ready()) for _ in iter(lambda: done.wait(0.05), True)])
    watcher.start()
    site.callback(watcher.join)
    site.callback(done.set)
    # Spot can be had again. For as long as its pods are not ready, the others stay.
    site.boots = 0
    site.fit_pods(200, node)
    eventually(lambda: counts()[0] == NEEDED)
    daemon.wait_cycles(10)
    assert counts() == (NEEDED, NEEDED)
    site.boots = 100
    eventually(lambda: counts() == (NEEDED, 0) and site.ready() == NEEDED)
    assert (min(ready), watcher.is_alive(), daemon.status()["faults"]) == (NEEDED, True, {})
