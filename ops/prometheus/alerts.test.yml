# For `promtool test rules`. Each alert must wait its time, and then fire for `bad` and not for `good`.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'freshbound_audit_stale_entries{instance="bad"}', values: '0 0 2x30'}
      - {series: 'freshbound_audit_stale_entries{instance="good"}', values: '0x30'}
    alert_rule_test:
      - {alertname: FreshboundStaleEntries, eval_time: 1m}
      - alertname: FreshboundStaleEntries
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: "bad holds entries that break the bound"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_proof_age_seconds{instance="bad"}', values: '0.1 30+60x30'}
      - {series: 'freshbound_proof_age_seconds{instance="good"}', values: '0.1 1.4 0.2x30'}
    alert_rule_test:
      - {alertname: FreshboundCannotProveFreshness, eval_time: 1m}
      - alertname: FreshboundCannotProveFreshness
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: "bad cannot prove freshness"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_refused_reads_total{instance="bad"}', values: '0+5x30'}
      - {series: 'freshbound_refused_reads_total{instance="good"}', values: '0 9x30'}
    alert_rule_test:
      - {alertname: FreshboundReadsRefused, eval_time: 3m}
      - alertname: FreshboundReadsRefused
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: "bad keeps refusing reads"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_proof_waits_total{instance="bad"}', values: '0+100x30'}
      - {series: 'freshbound_proof_waits_total{instance="good"}', values: '0+10x30'}
      - {series: 'freshbound_calls_total{instance="bad",kind="read"}', values: '0+1000x30'}
      - {series: 'freshbound_calls_total{instance="good",kind="read"}', values: '0+1000x30'}
    alert_rule_test:
      - {alertname: FreshboundReadsWaitForProofs, eval_time: 9m}
      - alertname: FreshboundReadsWaitForProofs
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "Over 5% of reads on bad wait for a proof"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_invalidation_lag_seconds_bucket{instance="bad",le="0.1"}', values: '0+50x30'}
      - {series: 'freshbound_invalidation_lag_seconds_bucket{instance="good",le="0.1"}', values: '0+100x30'}
      - {series: 'freshbound_invalidation_lag_seconds_bucket{instance="bad",le="1.0"}', values: '0+100x30'}
      - {series: 'freshbound_invalidation_lag_seconds_bucket{instance="good",le="1.0"}', values: '0+100x30'}
      - {series: 'freshbound_invalidation_lag_seconds_bucket{instance="bad",le="+Inf"}', values: '0+100x30'}
      - {series: 'freshbound_invalidation_lag_seconds_bucket{instance="good",le="+Inf"}', values: '0+100x30'}
      - {series: 'freshbound_tightest_bound_seconds{instance="bad"}', values: '0.25x30'}
      - {series: 'freshbound_tightest_bound_seconds{instance="good"}', values: '0.25x30'}
    alert_rule_test:
      - {alertname: FreshboundInvalidationsSlow, eval_time: 9m}
      - alertname: FreshboundInvalidationsSlow
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "Invalidations take longer than the tightest bound to reach bad"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_feed_gaps_total{instance="bad"}', values: '0x5 1+1x20'}
      - {series: 'freshbound_feed_gaps_total{instance="good"}', values: '0x5 1x20'}
    alert_rule_test:
      - {alertname: FreshboundFeedGaps, eval_time: 5m}
      - alertname: FreshboundFeedGaps
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "bad keeps losing its place in the feed, and its caches with it"}

  - interval: 1m
    input_series:
      - {series: 'up{instance="bad",job="freshbound"}', values: '1 0x30'}
      - {series: 'up{instance="good",job="freshbound"}', values: '1 0 1x30'}
    alert_rule_test:
      - {alertname: FreshboundNodeDown, eval_time: 2m}
      - alertname: FreshboundNodeDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, job: freshbound}
            exp_annotations: {summary: "Prometheus cannot scrape bad"}

  - interval: 1m
    input_series:
      - {series: 'up{instance="bad",job="freshbound"}', values: '1 0x30'}
      - {series: 'up{instance="good",job="freshbound"}', values: '1 1 1 0x30'}
    alert_rule_test:
      - {alertname: FreshboundClusterDown, eval_time: 3m}
      - alertname: FreshboundClusterDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: freshbound}
            exp_annotations: {summary: "No node of freshbound answers Prometheus"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_raft_is_leader{job="bad",instance="a"}', values: '1 0x30'}
      - {series: 'freshbound_raft_is_leader{job="good",instance="a"}', values: '1 0x30'}
      - {series: 'freshbound_raft_is_leader{job="good",instance="b"}', values: '0 1x30'}
      - {series: 'freshbound_raft_is_leader{job="alone",instance="a"}', values: '1x30'}
      - {series: 'freshbound_proof_age_seconds{job="bad",instance="a"}', values: '0 60+60x30'}
      - {series: 'freshbound_proof_age_seconds{job="good",instance="a"}', values: '0x30'}
      - {series: 'freshbound_proof_age_seconds{job="good",instance="b"}', values: '0x30'}
      - {series: 'freshbound_proof_age_seconds{job="alone",instance="a"}', values: '0 60+60x30'}
    alert_rule_test:
      - {alertname: FreshboundNoLeader, eval_time: 1m}
      - alertname: FreshboundNoLeader
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: bad}
            exp_annotations: {summary: "No node of bad leads, so writes fail"}
          - exp_labels: {severity: critical, job: alone}
            exp_annotations: {summary: "No node of alone leads, so writes fail"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_raft_member_up{instance="bad",member="b:7400"}', values: '1 0x30'}
      - {series: 'freshbound_raft_member_up{instance="good",member="b:7400"}', values: '1 0 1x30'}
    alert_rule_test:
      - {alertname: FreshboundMemberUnreachable, eval_time: 2m}
      - alertname: FreshboundMemberUnreachable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, member: "b:7400"}
            exp_annotations: {summary: "b:7400 does not answer its leader"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_raft_member_lag{instance="bad",member="b:7400"}', values: '20000x30'}
      - {series: 'freshbound_raft_member_lag{instance="good",member="b:7400"}', values: '20000x30'}
      - {series: 'freshbound_raft_member_up{instance="bad",member="b:7400"}', values: '1x30'}
      - {series: 'freshbound_raft_member_up{instance="good",member="b:7400"}', values: '0x30'}
    alert_rule_test:
      - {alertname: FreshboundMemberLagging, eval_time: 9m}
      - alertname: FreshboundMemberLagging
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, member: "b:7400"}
            exp_annotations: {summary: "b:7400 stays far behind its leader"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_raft_term{job="bad",instance="a"}', values: '1x15 2+1x15'}
      - {series: 'freshbound_raft_term{job="good",instance="a"}', values: '1x15 2 3 4x15'}
    alert_rule_test:
      - {alertname: FreshboundFrequentElections, eval_time: 16m}
      - alertname: FreshboundFrequentElections
        eval_time: 24m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad}
            exp_annotations: {summary: "bad keeps electing leaders"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_overloaded_calls_total{instance="bad"}', values: '0+50x30'}
      - {series: 'freshbound_overloaded_calls_total{instance="good"}', values: '0 90x30'}
    alert_rule_test:
      - {alertname: FreshboundOverloaded, eval_time: 5m}
      - alertname: FreshboundOverloaded
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "bad keeps turning calls away"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_connections{instance="bad"}', values: '95x30'}
      - {series: 'freshbound_connections{instance="good"}', values: '85x30'}
      - {series: 'freshbound_max_connections{instance="bad"}', values: '100x30'}
      - {series: 'freshbound_max_connections{instance="good"}', values: '100x30'}
    alert_rule_test:
      - {alertname: FreshboundConnectionsNearLimit, eval_time: 4m}
      - alertname: FreshboundConnectionsNearLimit
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "bad has over 90% of server.max_connections"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_resident_memory_bytes{instance="bad"}', values: '95x30'}
      - {series: 'freshbound_resident_memory_bytes{instance="good"}', values: '85x30'}
      - {series: 'freshbound_machine_memory_bytes{instance="bad"}', values: '100x30'}
      - {series: 'freshbound_machine_memory_bytes{instance="good"}', values: '100x30'}
    alert_rule_test:
      - {alertname: FreshboundMemoryNearLimit, eval_time: 4m}
      - alertname: FreshboundMemoryNearLimit
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "bad takes over 90% of its machine's memory"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_data_disk_free_bytes{instance="bad"}', values: '7x30'}
      - {series: 'freshbound_data_disk_free_bytes{instance="good"}', values: '10x30'}
      - {series: 'freshbound_data_disk_bytes{instance="bad"}', values: '100x30'}
      - {series: 'freshbound_data_disk_bytes{instance="good"}', values: '100x30'}
    alert_rule_test:
      - {alertname: FreshboundDataDiskNearlyFull, eval_time: 4m}
      - alertname: FreshboundDataDiskNearlyFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: "The data disk of bad has under 8% left"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_disk_tier_out{instance="bad",directory="/cache"}', values: '1x30'}
      - {series: 'freshbound_disk_tier_out{instance="good",directory="/cache"}', values: '1 1 0x30'}
    alert_rule_test:
      - {alertname: FreshboundDiskTierOut, eval_time: 4m}
      - alertname: FreshboundDiskTierOut
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, directory: /cache}
            exp_annotations: {summary: "bad does without /cache"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_origin_errors_total{instance="bad"}', values: '0+10x30'}
      - {series: 'freshbound_origin_errors_total{instance="good"}', values: '0+1x30'}
      - {series: 'freshbound_origin_requests_total{instance="bad",kind="read"}', values: '0+100x30'}
      - {series: 'freshbound_origin_requests_total{instance="good",kind="read"}', values: '0+100x30'}
    alert_rule_test:
      - {alertname: FreshboundOriginErrors, eval_time: 9m}
      - alertname: FreshboundOriginErrors
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "Over 5% of requests from bad to origins fail"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_stream_age_seconds{instance="a",space="bad"}', values: '0+60x10'}
      - {series: 'freshbound_stream_age_seconds{instance="a",space="good"}', values: '0+60x10'}
      - {series: 'freshbound_stream_age_seconds{instance="b",space="good"}', values: '1x10'}
    alert_rule_test:
      - {alertname: FreshboundStreamBehind, eval_time: 2m}
      - alertname: FreshboundStreamBehind
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, space: bad}
            exp_annotations: {summary: "The change stream of the space bad has stalled"}

  - interval: 1m
    input_series:
      - {series: 'freshbound_oldest_staged_seconds{instance="bad"}', values: '0+60x30'}
      - {series: 'freshbound_oldest_staged_seconds{instance="good"}', values: '30x30'}
    alert_rule_test:
      - {alertname: FreshboundUploadsStuck, eval_time: 15m}
      - alertname: FreshboundUploadsStuck
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations: {summary: "Blocks have been only on the disk of bad for over 15 minutes"}
