# Each alert is quiet at 9 minutes and fires later: promtool test rules alerts.test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: 'sluicegate_budget_remaining{upstream="intra", window="1h utc"}'
        values: 600x9 100x10
      - series: 'sluicegate_budget_limit{upstream="intra", window="1h utc"}'
        values: 1200x20
      - series: 'sluicegate_budget_remaining{upstream="intra", window="1s"}'
        values: 0x20
      - series: 'sluicegate_budget_limit{upstream="intra", window="1s"}'
        values: 2x20
    alert_rule_test:
      - {alertname: SluicegateBudgetNearlySpent, eval_time: 9m}
      - alertname: SluicegateBudgetNearlySpent
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, upstream: intra, window: 1h utc}
            exp_annotations:
              summary: intra has under 10% of its 1h utc budget left. The status page shows who is spending.
  - interval: 1m
    input_series:
      - series: 'sluicegate_upstream_throttled_total{upstream="intra"}'
        values: 0x9 1x10
    alert_rule_test:
      - {alertname: SluicegateVendor429s, eval_time: 9m}
      - alertname: SluicegateVendor429s
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, upstream: intra}
            exp_annotations:
              summary: intra answered 429. Somebody else uses the credential, or budget.limits is too high.
  - interval: 1m
    input_series:
      - series: 'sluicegate_login_failing{upstream="firewall"}'
        values: 0x9 1x10
    alert_rule_test:
      - {alertname: SluicegateLoginFailing, eval_time: 9m}
      - alertname: SluicegateLoginFailing
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, upstream: firewall}
            exp_annotations:
              summary: The login at firewall fails. The status page gives the cause.
  - interval: 1m
    input_series:
      - series: 'sluicegate_secret_expiry_timestamp_seconds{upstream="intra"}'
        values: 605400x20
    alert_rule_test:
      - {alertname: SluicegateSecretExpiring, eval_time: 9m}
      - alertname: SluicegateSecretExpiring
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, upstream: intra}
            exp_annotations:
              summary: The secret of intra expires within a week. Set auth.next_secret.
  - interval: 1m
    input_series:
      - series: 'sluicegate_config_last_reload_successful{instance="a"}'
        values: 1x9 0x10
    alert_rule_test:
      - {alertname: SluicegateReloadFailed, eval_time: 9m}
      - alertname: SluicegateReloadFailed
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a could not reload, and would not start with its present config.
  - interval: 1m
    input_series:
      - series: 'sluicegate_store_up{instance="a"}'
        values: 1x9 0x10
    alert_rule_test:
      - {alertname: SluicegateStoreDown, eval_time: 9m}
      - alertname: SluicegateStoreDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: a cannot use Redis.
  - interval: 1m
    input_series:
      - series: 'sluicegate_kept_behind{upstream="intra", list="/v2/users"}'
        values: 0x9 1x20
      - series: 'sluicegate_kept_fallback{upstream="intra", list="/v2/users"}'
        values: 0x9 1x20
    alert_rule_test:
      - {alertname: SluicegateKeptListBehind, eval_time: 20m}
      - {alertname: SluicegateKeptListReadWhole, eval_time: 9m}
      - alertname: SluicegateKeptListBehind
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, upstream: intra, list: /v2/users}
            exp_annotations:
              summary: The kept list /v2/users of intra is not fresh. The status page gives the cause.
      - alertname: SluicegateKeptListReadWhole
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, upstream: intra, list: /v2/users}
            exp_annotations:
              summary: intra does not say what changed in /v2/users, so each refresh reads all of it.
  - interval: 1m
    input_series:
      - series: 'up{job="sluicegate", instance="a"}'
        values: 1x9 0x10
    alert_rule_test:
      - {alertname: SluicegateDown, eval_time: 9m}
      - alertname: SluicegateDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, job: sluicegate, instance: a}
            exp_annotations:
              summary: Prometheus cannot reach a.
  # The target is gone altogether, as a deleted pod is.
  - interval: 1m
    input_series:
      - series: 'up{job="sluicegate", instance="a"}'
        values: 1x9 stale
    alert_rule_test:
      - {alertname: SluicegateDown, eval_time: 9m}
      - alertname: SluicegateDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, job: sluicegate}
            exp_annotations:
              summary: Prometheus cannot reach any gateway.
  # One vendor starts to answer 500, one cannot be reached, and one fails a call in eleven all along.
  - interval: 1m
    input_series:
      - series: 'sluicegate_upstream_replies_total{upstream="intra", class="2xx"}'
        values: 0+10x9 90x20
      - series: 'sluicegate_upstream_replies_total{upstream="intra", class="5xx"}'
        values: 0x9 10+10x20
      - series: 'sluicegate_upstream_replies_total{upstream="firewall", class="error"}'
        values: 0x9 1+1x20
      - series: 'sluicegate_upstream_replies_total{upstream="okta", class="2xx"}'
        values: 0+10x30
      - series: 'sluicegate_upstream_replies_total{upstream="okta", class="5xx"}'
        values: 0+1x30
    alert_rule_test:
      - {alertname: SluicegateUpstreamFailing, eval_time: 9m}
      - alertname: SluicegateUpstreamFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, upstream: intra}
            exp_annotations:
              summary: Most calls to intra get a 5xx or no reply. The status page has the last error.
          - exp_labels: {severity: critical, upstream: firewall}
            exp_annotations:
              summary: Most calls to firewall get a 5xx or no reply. The status page has the last error.
