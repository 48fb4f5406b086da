"""Every form and unit of the same demand reads alike, or is refused."""

import json

import pytest

from vsps import InputError
from vsps.inputs.traces import units
from vsps.inputs.traces.read import read_trace

START, RPS = 1_780_000_200, {"north": (120, 150, 90), "south": (30, 45, 60)}
TIMES = [START + 600 * n for n in range(3)]
ISO = ["2026-05-28T20:30:00Z", "2026-05-28T20:40:00Z", "2026-05-28T20:50:00Z"]


def wide(factor, *above, header="time,north,south", below=(), cell="{:g}"):
    rows = (",".join([at, *(cell.format(factor * RPS[c][n]) for c in RPS)]) for n, at in enumerate(ISO))
    return "\n".join([*above, header, *below, *rows])


def long(factor, header="time,client,value", row="{at},{client},{value:g}"):
    rows = (row.format(at=at, client=c, value=factor * RPS[c][n]) for c in RPS for n, at in enumerate(ISO))
    return "\n".join([header, *rows])


def cloudwatch(statistic="Sum", status="Complete", labels="north,south"):
    full = (f"AWS/ApplicationELB LoadBalancer:app/{c}/5f RequestCount {statistic} 600" for c in RPS)
    above = "Id,m1,m2", f"StatusCode,{status},Complete", "Messages,,", f"Full label,{','.join(full)}"
    return wide(600, *above, header=f"Label,{labels}")


def metric_data(factor, **more):
    results = [
        {"Id": f"m{n}", "Label": c, "Timestamps": ISO[::-1], "Values": [factor * v for v in RPS[c][::-1]]}
        for n, c in enumerate(RPS)
    ]
    return json.dumps({"MetricDataResults": results, **more})


def statistics(key, factor, unit="Count"):
    points = {
        c: [{"Timestamp": t, key: factor * v, "Unit": unit} for t, v in zip(ISO, RPS[c], strict=True)] for c in RPS
    }
    return "\n".join(json.dumps({"Label": c, "Datapoints": points[c]}) for c in RPS)


def matrix(factor=1, parts=("a",), labels=None, **more):
    result = [
        {
            "metric": {"region": c, "instance": part, **(labels or {})},
            "values": [[at, str(factor * v / len(parts))] for at, v in zip(TIMES, RPS[c], strict=True)],
        }
        for c in RPS
        for part in parts
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}, **more})


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "trace").write_text(text)
        return read_trace(tmp_path / "trace", list(RPS), **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        wide(1),
        wide(60, header="time,north (req/min),south [RPM]"),
        wide(60, header="time,north req/min,south_rpm"),
        wide(3600, header="time,north (requests per hour),south (avg req/h)"),
        wide(0.001, header="time,north (k req/s),south (thousands of requests/sec)"),
        wide(1e-6, header="time,north (M req/s),south (million rps)"),
        wide(300, header="time,north (requests / 5 min),south (req/5m)"),
        wide(600, header="time,north (count),south (requests)"),
        wide(60, below=[",req/min,req/min"]),
        wide(300, below=["UTC,req/5min,req/5min"]),
        wide(60, "Requests per minute, by region"),
        wide(60, "Requests per minute", header="time,north (requests),south (requests)"),
        wide(1, "# one row per minute, in req/s"),
        wide(1, "# a day of traffic, sampled each 10 min"),
        wide(1, header="time,north (Frankfurt),south (prod)"),
        wide(60, ",req/min,rpm"),
        long(60, "time,client,RequestsPerMinute"),
        long(60, "time,client,metric,value", "{at},{client},requests_per_minute,{value:g}"),
        matrix().replace("00, ", "00000, "),
        wide(1, "Exported from the dashboard of ops"),
        wide(0.06, cell="{:g} K req/m"),
        wide(1, cell="{:g} ops"),
        wide(60, header='time,"rpm{client=""north""}","requests_per_minute{client=""south""}"'),
        wide(300, header='time,"increase(x{c=""north""}[5m])","increase(x{c=""south""}[5m])"'),
        long(1),
        long(1) + "\n2026-05-28T20:30:00Z,elsewhere,5",
        long(60, "time,region,req/min"),
        long(60, "Requests by region\ntime,region,requests_per_minute"),
        long(600, "timestamp,client,count"),
        long(60, "unit,value,client,time", "req/min,{value:g},{client},{at}"),
        long(1, "time;client;p99_ms;rps", "{at};{client};80;{value:g}"),
        cloudwatch(),
        cloudwatch(labels="RequestCount,RequestCount"),
        metric_data(600),
        statistics("Sum", 600),
        statistics("Average", 1, "Count/Second"),
        matrix(),
        matrix(parts="ab", warnings=["PromQL info: metric might not be a counter"]),
        matrix(60, labels={"__name__": "region:requests_per_minute"}),
    ],
)
def test_it_reads_like_the_clean_table(text, read):
    trace = read(text)
    assert (trace.times.tolist(), trace.rps.T.ravel().tolist()) == (
        TIMES,
        pytest.approx([*RPS["north"], *RPS["south"]]),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (wide(1, header="time,north (Mbit/s),south"), "trace:1: column 'north \\(Mbit/s\\)': the unit 'Mbit/s' is not"),
        (wide(1, below=[",ms,ms"]), "the unit 'ms' is not understood"),
        (wide(1, cell="{:g} MB/s"), "trace:2: column 'north'.*'MB/s' is not understood"),
        (wide(1, header="time,north (req/s),south", below=[",req/min,"]), "is said to be in both"),
        (wide(1, "Requests per week"), "is not understood"),
        (long(1, "time,client,req/ms"), "is not understood"),
        (long(1, "time,client,value (bytes)"), "the unit 'bytes' is not understood"),
        (long(1, "time,client,a,b", "{at},{client},1,{value}"), "which column holds the demand"),
        (long(1) + "\n2026-05-28T20:30:00Z,north,5", "trace:8: has the same time as line 2"),
        (long(1).replace("south", "sooth"), "no rows for the client 'south'; did you mean 'sooth'"),
        (long(1).partition("\n")[2], "needs a header"),
        (wide(600, "Id,m1,m2", header="Label,north,south"), "is not a Sum of requests"),
        ("// saved by hand\n" + matrix(), "not part of the JSON that starts on line 2"),
        (cloudwatch("Average"), "is not a Sum of requests"),
        (cloudwatch(status="PartialData"), "marks it as PartialData"),
        (metric_data(0.37), "may not be a Sum"),
        (metric_data(600, NextToken="more"), "only the first page"),
        (statistics("Sum", 1, "Bytes"), "is not a Sum of requests"),
        (matrix(labels={"__name__": "requests_total"}), "is a counter"),
        (matrix(isPartial=True), "may be partial"),
        (matrix(-1), "negative"),
        (matrix().replace('"matrix"', '"vector"'), "not a range"),
        (matrix()[:-9], "trace:1:.*not valid JSON"),
        ('{"series": []}', "is not a Prometheus range reply"),
    ],
)
def test_what_is_not_understood_is_refused(text, message, read):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_conversion_is_noted_and_a_given_unit_settles_a_doubt(read):
    assert read(wide(1)).notes == []
    assert "requests in 60 s" in read(wide(60, below=[",rpm,rpm"])).notes[0]
    assert read(wide(60, header="time,north (prod),south"), unit=units.parse("req/min")).peak_rps == 195
    assert read(metric_data(0.001), unit=units.parse("k req/s")).mean_rps == pytest.approx(172.5)


@pytest.mark.parametrize("name", ["api-requests", "eu_total", "eu-mil", "EU (West)", "site-rpm"])
def test_no_part_of_a_clients_name_is_a_unit(name, tmp_path):
    (tmp_path / "t.csv").write_text(f"time,{name}\n10:00,600\n10:01,600")
    assert read_trace(tmp_path / "t.csv", [name]).peak_rps == 600


def test_a_sum_is_for_the_usual_period_even_where_rows_are_missing(read):
    assert read("time,north (sum),south (sum)\n0,60,6\n60,60,6\n120,60,6\n900,60,6").rps[:, 0].tolist() == [1] * 4
