# Prometheus alert rules for rowcall workers that run with no end. List this file under `rule_files`.
# docs/operating/alerts.md says what each alert means, and what to do.
groups:
  - name: rowcall-workers
    rules:
      # Every worker has rowcall_calls_total, so these rules need no particular job name.
      - alert: RowcallNoWorker
        expr: |
          count by (pipeline) (last_over_time(rowcall_calls_total[1d]))
          unless count by (pipeline) (rowcall_calls_total)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "No worker of {{ $labels.pipeline }} is running."

      - alert: RowcallWorkerDown
        expr: last_over_time(rowcall_calls_total[1d]) and on (job, instance) up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The worker {{ $labels.instance }} of {{ $labels.pipeline }} does not answer."

      - alert: RowcallWorkerRestarting
        expr: |
          changes(process_start_time_seconds[30m]) >= 3
          and on (job, instance) last_over_time(rowcall_calls_total[30m])
        labels: { severity: warning }
        annotations:
          summary: "The worker {{ $labels.instance }} of {{ $labels.pipeline }} has restarted {{ $value }} times in 30 minutes."

  - name: rowcall-rows
    rules:
      - alert: RowcallSinkDown
        expr: min by (pipeline, sink) (rowcall_sink_up) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.pipeline }} is paused, because {{ $labels.sink }} takes no rows."

      - alert: RowcallSinkUnsteady
        expr: |
          sum by (pipeline, sink) (increase(rowcall_sink_errors_total[10m])) > 0
          unless min by (pipeline, sink) (max_over_time(rowcall_sink_up[5m])) == 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.sink }} keeps failing and recovering, which slows {{ $labels.pipeline }}."

      # Sinks and reports have alerts of their own.
      - alert: RowcallWaiting
        expr: |
          max by (pipeline, service) (rowcall_waiting{service!~"the report.*"})
          unless on (pipeline, service) label_replace(rowcall_sink_up, "service", "$1", "sink", "(.*)")
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.pipeline }} is waiting for {{ $labels.service }}."

      - alert: RowcallStalled
        expr: |
          sum by (pipeline, instance) (rowcall_lag_rows) > 0
          and sum by (pipeline, instance) (increase(rowcall_rows_total[10m])) == 0
          unless on (pipeline, instance) rowcall_waiting{service!~"the report.*"}
          unless on (pipeline, instance) rowcall_calls_rate_limited > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "The worker {{ $labels.instance }} of {{ $labels.pipeline }} has rows to do, and finishes none."

      - alert: RowcallRowStuck
        expr: |
          max by (pipeline, instance) (rowcall_oldest_unfinished_row_seconds) > 1800
          unless on (pipeline, instance) rowcall_waiting{service!~"the report.*"}
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A row on {{ $labels.instance }} of {{ $labels.pipeline }} has been unfinished for {{ $value | humanizeDuration }}."

      # Lag rises and falls with each batch, so the rule compares its low points.
      - alert: RowcallLagGrowing
        expr: |
          min_over_time((sum by (pipeline) (rowcall_lag_rows))[10m:1m]) > 10000
          > min_over_time((sum by (pipeline) (rowcall_lag_rows))[10m:1m] offset 15m)
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pipeline }} is {{ $value | humanize }} rows behind, and falls further behind."

      - alert: RowcallRowsFailing
        expr: |
          (sum by (pipeline) (increase(rowcall_rows_total{outcome="failed"}[10m])) >= 10)
          / sum by (pipeline) (increase(rowcall_rows_total{outcome=~"ok|failed"}[10m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the rows of {{ $labels.pipeline }} fail."

      # A worker finds expired rows as it starts, often before its first scrape. increase() would miss them.
      - alert: RowcallRowsExpired
        expr: |
          sum by (pipeline) (
            rowcall_rows_total{outcome="expired"} > 0
            unless rowcall_rows_total{outcome="expired"} == rowcall_rows_total{outcome="expired"} offset 1h
          )
        labels: { severity: critical }
        annotations:
          summary: "Kafka deleted rows before {{ $labels.pipeline }} had read them."

  - name: rowcall-reports
    rules:
      - alert: RowcallReportsFailing
        expr: min by (pipeline, step) (rowcall_report_up) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pipeline }} cannot {{ $labels.step }} its reports."

      - alert: RowcallReportsLate
        expr: |
          max by (pipeline, step) (rowcall_report_late_seconds) > 900
          unless min by (pipeline, step) (rowcall_report_up) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pipeline }} is {{ $value | humanizeDuration }} late to {{ $labels.step }} its reports."

      - alert: RowcallReportsRefused
        expr: sum by (pipeline) (increase(rowcall_report_refusals_total[30m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "The report's URL of {{ $labels.pipeline }} has refused a report, which will not be posted again."
