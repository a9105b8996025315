# Prometheus alert rules. They expect the admin ports to be scraped by a job named microfuge.
groups:
  - name: microfuge
    rules:
      - alert: MicroFugeNeedsCapacity
        # Admission turns overload into rejections, so they rise while latency still looks well.
        expr: |
          sum by (instance, tenant) (rate(microfuge_rejections_total{reason!~"store too slow|gateway busy"}[5m]))
            / sum by (instance, tenant) (rate(microfuge_reads_total[5m])) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of {{ $labels.tenant }}'s reads find the store full"
          description: Add cache memory or store capacity, or raise the tenant's weight.

      - alert: MicroFugeNeedsGateways
        expr: |
          sum by (instance) (rate(microfuge_rejections_total{reason="gateway busy"}[5m]))
            / sum by (instance) (rate(microfuge_reads_total[5m])) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of reads find the core of {{ $labels.instance }} full"
          description: Add gateways, or cache memory so that fewer reads miss.

      - alert: MicroFugeDeadlinesTooShort
        expr: |
          sum by (instance, tenant) (rate(microfuge_rejections_total{reason="store too slow"}[5m]))
            / sum by (instance, tenant) (rate(microfuge_reads_total[5m])) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The store is too slow for {{ $value | humanizePercentage }} of {{ $labels.tenant }}'s reads"
          description: They would be late with no queue at all. Look at the store's latency, or lengthen the deadlines.

      - alert: MicroFugeReadsLate
        expr: |
          sum by (instance, tenant) (rate(microfuge_reads_total{outcome="late"}[5m]))
            / sum by (instance, tenant) (rate(microfuge_reads_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of {{ $labels.tenant }}'s reads are late"
          description: The store's latency is erratic, or these reads are best effort or in shadow mode.

      - alert: MicroFugeServingStale
        # Stale values hide a full or failing store from the alerts around this one.
        expr: |
          sum by (instance, tenant) (rate(microfuge_reads_total{outcome="stale"}[5m]))
            / sum by (instance, tenant) (rate(microfuge_reads_total[5m])) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of {{ $labels.tenant }}'s reads get a stale value"
          description: The store is full, slow or failing.

      - alert: MicroFugeStoreFailing
        expr: |
          sum by (instance, tenant) (rate(microfuge_reads_total{outcome="failed"}[2m]))
            / sum by (instance, tenant) (rate(microfuge_reads_total[2m])) > 0.01
          or
          sum by (instance, tenant) (rate(microfuge_writes_total{outcome="failed"}[2m]))
            / sum by (instance, tenant) (rate(microfuge_writes_total[2m])) > 0.01
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.tenant }}'s store calls are failing"
          description: The server's log has the cause.

      - alert: MicroFugeDown
        expr: up{job="microfuge"} == 0 or microfuge_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not serving"

      - alert: MicroFugeReloadFailed
        expr: microfuge_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new settings, and runs on the old ones"
          description: Its log says why. A restart may fail until the file is put right.

      - alert: MicroFugeSchedulerUnreachable
        expr: min by (instance, scheduler) (microfuge_scheduler_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the scheduler at {{ $labels.scheduler }}"
          description: It queues on its own, so gateways together may overload the store.

      - alert: MicroFugeFeedCut
        expr: min by (instance) (microfuge_feed_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not hearing which keys change"
          description: Its log says why. Its copies may last only 1.5 s, so most reads go to the store.

      - alert: MicroFugeOverbooked
        expr: microfuge_dataserver_booked_ratio > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is {{ $value | humanizePercentage }} booked"
          description: Every reservation is cut in proportion. Lower some, or move a tenant.

      - alert: MicroFugeDataUnavailable
        expr: microfuge_dataserver_disk_full == 1 or microfuge_dataserver_tenant_up == 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has a full disk, or a tenant that did not open"
          description: The server's log has the cause.

      - alert: MicroFugeDiskFault
        expr: microfuge_dataserver_disk_failing == 1 or microfuge_dataserver_disk_corrupt == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has a disk that fails writes, or a corrupt file"
          description: The server's log has the cause. Plan to replace the disk.

      - alert: MicroFugeEtcdNotCompacted
        expr: microfuge_controller_compaction_failed == 1
        labels: {severity: critical}
        annotations:
          summary: "etcd refuses to drop its history for {{ $labels.instance }}"
          description: Once etcd is full, nothing fails over. Turn on its own compaction.

      - alert: MicroFugeShortOfReplicas
        expr: max by (job, state) (microfuge_cluster_partitions{state=~"short|unavailable"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} partitions are {{ $labels.state }}"
          description: Bring the missing nodes back, or add nodes.
