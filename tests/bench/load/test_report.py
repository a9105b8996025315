import re

from microfuge.bench.load.latencies import Latencies
from microfuge.bench.load.report import run_report
from microfuge.bench.load.sample import Outcome, Sample
from microfuge.bench.load.tally import Tally
from microfuge.bench.workloads import DeadlineMix, Kind
from microfuge.report.svg import render_svg


def report_of(**deadlines):
    tally, latencies = Tally(), Latencies()
    mixes = {name: DeadlineMix.parse(text) for name, text in deadlines.items()}
    for name, mix in mixes.items():
        for label in mix.labels:
            sample = Sample(0.1, name, Kind.READ, label, Outcome.ON_TIME, 0.001, 0, False, "")
            tally.add(sample)
            latencies.add(sample)
    return run_report("", "", tally, latencies, 0.2, mixes)


def test_deadline_ranges_rise_across_tenants():
    report = report_of(a="none", b="1s", c="5ms,100ms-200ms")
    assert list(report.data["by_deadline"]) == ["5 ms", "100-200 ms", "1000 ms", "no deadline"]


def test_a_run_under_a_second_has_an_axis_in_whole_seconds():
    svg = render_svg(report_of(a="1s").charts[0])
    assert re.findall(r'id="xtick_.*?<text.*?>(.*?)<', svg, re.S) == ["0", "1"]
