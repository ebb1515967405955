# Tests of alerts.yml. Run them with `promtool test rules monitoring/alerts-test.yml`.
rule_files: [alerts.yml]
tests:
  - name: a fifth of many calls failing is an alert, and the one call of a quiet node is not
    interval: 1m
    input_series:
      - {series: 'muster_calls_started_total{instance="busy"}', values: 0+90x15}
      - {series: 'muster_calls_abandoned_total{instance="busy"}', values: 0+10x15}
      - {series: 'muster_calls_refused_total{instance="busy"}', values: 0+10x15}
      - {series: 'muster_calls_started_total{instance="quiet"}', values: 0x15}
      - {series: 'muster_calls_abandoned_total{instance="quiet"}', values: 0x15}
      - {series: 'muster_calls_refused_total{instance="quiet"}', values: 0+0.5x15}
    alert_rule_test:
      - eval_time: 15m
        alertname: MusterCallsFailing
        exp_alerts:
          - exp_labels: {instance: busy, severity: warning}
            exp_annotations: {summary: "20% of calls fail; the console's Calls view says why"}
  - name: a node that drains is not overloaded
    interval: 1m
    input_series:
      - {series: 'muster_requests_overloaded_total{instance="a"}', values: 0+5x10}
      - {series: 'muster_requests_overloaded_total{instance="b"}', values: 0+5x10}
      - {series: 'muster_ready{instance="a"}', values: 1x10}
      - {series: 'muster_ready{instance="b"}', values: 0x10}
    alert_rule_test:
      - eval_time: 10m
        alertname: MusterOverloaded
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: a refuses requests for lack of resources}
