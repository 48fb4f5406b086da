groups:
  - name: vsps
    rules:
      - alert: VspsSlaAtRisk
        expr: min by (vsps_service, datacenter) (vsps_sla_margin_seconds) < 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.vsps_service }}: {{ $labels.datacenter }} is predicted to miss the SLA"
          runbook: docs/runbook.md#vspsslaatrisk

      - alert: VspsUnservedDemand
        expr: max by (vsps_service) (vsps_unserved_requests_per_second) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.vsps_service }}: some demand cannot be served within the SLA"
          runbook: docs/runbook.md#vspsunserveddemand

      - alert: VspsStaleTelemetry
        expr: max by (vsps_service, kind) (vsps_stale_inputs) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.vsps_service }}: {{ $labels.kind }} reports are missing or stale"
          runbook: docs/runbook.md#vspsstaletelemetry

      - alert: VspsLoopStalled
        expr: min by (vsps_service, instance) (vsps_loop_healthy) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.vsps_service }}: cycles are not finishing on {{ $labels.instance }}"
          runbook: docs/runbook.md#vspsloopstalled

      - alert: VspsAdapterFailing
        expr: |
          min by (vsps_service, kind, name) (vsps_adapter_up{kind=~"scaler|router"}) == 0
          or
          sum by (vsps_service, kind, name) (increase(vsps_adapter_errors_total{kind=~"scaler|router"}[10m])) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.vsps_service }}: the {{ $labels.kind }} {{ $labels.name }} is failing"
          runbook: docs/runbook.md#vspsadapterfailing

      - alert: VspsNoLeader
        expr: |
          # Seen in the last day and not in dry-run, so it also fires when every replica is gone.
          min by (vsps_service) (last_over_time(vsps_dry_run[1d])) == 0
          unless
          max by (vsps_service) (vsps_leader) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.vsps_service }}: no replica is acting"
          runbook: docs/runbook.md#vspsnoleader
