groups:
  - name: sluicegate
    rules:
      # Change the job's name if yours is not that of prometheus.yml.
      - alert: SluicegateDown
        expr: up{job="sluicegate"} == 0 or absent(up{job="sluicegate"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus cannot reach {{ or $labels.instance \"any gateway\" }}."
      - alert: SluicegateUpstreamFailing
        expr: >-
          sum by (upstream) (rate(sluicegate_upstream_replies_total{class=~"5xx|error"}[5m]))
          / sum by (upstream) (rate(sluicegate_upstream_replies_total[5m])) > 0.5
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Most calls to {{ $labels.upstream }} get a 5xx or no reply. The status page has the last error."
      # Windows under a minute are spent whenever there is a queue, so they are left out.
      - alert: SluicegateBudgetNearlySpent
        expr: min by (upstream, window) (sluicegate_budget_remaining{window!~"[0-9]+m?s.*"} / sluicegate_budget_limit) < 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.upstream }} has under 10% of its {{ $labels.window }} budget left. The status page shows who is spending."
      - alert: SluicegateVendor429s
        expr: sum by (upstream) (increase(sluicegate_upstream_throttled_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.upstream }} answered 429. Somebody else uses the credential, or budget.limits is too high."
      - alert: SluicegateLoginFailing
        expr: max by (upstream) (sluicegate_login_failing) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The login at {{ $labels.upstream }} fails. The status page gives the cause."
      - alert: SluicegateSecretExpiring
        expr: min by (upstream) (sluicegate_secret_expiry_timestamp_seconds) - time() < 7 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The secret of {{ $labels.upstream }} expires within a week. Set auth.next_secret."
      - alert: SluicegateReloadFailed
        expr: sluicegate_config_last_reload_successful == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not reload, and would not start with its present config."
      - alert: SluicegateStoreDown
        expr: sluicegate_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use Redis."
      - alert: SluicegateKeptListBehind
        expr: max by (upstream, list) (sluicegate_kept_behind) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The kept list {{ $labels.list }} of {{ $labels.upstream }} is not fresh. The status page gives the cause."
      - alert: SluicegateKeptListReadWhole
        expr: max by (upstream, list) (sluicegate_kept_fallback) == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.upstream }} does not say what changed in {{ $labels.list }}, so each refresh reads all of it."
