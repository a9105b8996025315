rule_files: [../../deploy/alerts.yml]
tests:
  - name: rejections call for capacity only when they last, and when the store is full
    interval: 1m
    input_series:
      - series: 'microfuge_reads_total{instance="g", tenant="full", outcome="on_time"}'
        values: 0+900x20
      - series: 'microfuge_reads_total{instance="g", tenant="full", outcome="rejected"}'
        values: 0+100x20
      - series: 'microfuge_rejections_total{instance="g", tenant="full", reason="overload"}'
        values: 0+100x20
      - series: 'microfuge_reads_total{instance="g", tenant="burst", outcome="on_time"}'
        values: 0+1000x20
      - series: 'microfuge_rejections_total{instance="g", tenant="burst", reason="overload"}'
        values: 0 0 900+0x18
      - series: 'microfuge_reads_total{instance="g", tenant="hasty", outcome="rejected"}'
        values: 0+100x20
      - series: 'microfuge_rejections_total{instance="g", tenant="hasty", reason="store too slow"}'
        values: 0+100x20
      - series: 'microfuge_reads_total{instance="h", tenant="many", outcome="rejected"}'
        values: 0+100x20
      - series: 'microfuge_rejections_total{instance="h", tenant="many", reason="gateway busy"}'
        values: 0+100x20
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 5m
        exp_samples: []
      - expr: count by (alertname, tenant) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="MicroFugeNeedsCapacity", tenant="full"}', value: 1}
          - {labels: '{alertname="MicroFugeDeadlinesTooShort", tenant="hasty"}', value: 1}
          - {labels: '{alertname="MicroFugeNeedsGateways"}', value: 1}

  - name: every other alert can fire
    interval: 1m
    input_series:
      - series: 'microfuge_reads_total{instance="g", tenant="a", outcome="late"}'
        values: 0+100x20
      - series: 'microfuge_writes_total{instance="g", tenant="a", outcome="failed"}'
        values: 0+100x20
      - series: 'up{job="microfuge", instance="g"}'
        values: 0+0x20
      - series: 'microfuge_reload_failed{instance="g"}'
        values: 1+0x20
      - series: 'microfuge_scheduler_up{instance="g", tenant="a", scheduler="s"}'
        values: 0+0x20
      - series: 'microfuge_feed_up{instance="g", tenant="a"}'
        values: 0+0x20
      - series: 'microfuge_dataserver_booked_ratio{instance="d"}'
        values: 1.5+0x20
      - series: 'microfuge_dataserver_disk_full{instance="d", device="fast"}'
        values: 1+0x20
      - series: 'microfuge_cluster_partitions{instance="c", state="short"}'
        values: 3+0x20
    promql_expr_test:
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 15m
        exp_samples: [{labels: '{}', value: 9}]
