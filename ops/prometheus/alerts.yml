# Alerts for Freshbound. docs/operations.md says what to do for each.
#
# They expect a scrape job named `freshbound`. Give each further cluster a job of its own, and name that
# wherever `up` is used.
groups:
  - name: freshbound-freshness
    rules:
      - alert: FreshboundStaleEntries
        expr: freshbound_audit_stale_entries > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} holds entries that break the bound"

      - alert: FreshboundCannotProveFreshness
        expr: freshbound_proof_age_seconds > 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot prove freshness"

      - alert: FreshboundReadsRefused
        expr: rate(freshbound_refused_reads_total[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing reads"

      - alert: FreshboundReadsWaitForProofs
        expr: |
          rate(freshbound_proof_waits_total[5m])
            > 0.05 * sum without (kind) (rate(freshbound_calls_total{kind=~"read|query|transaction"}[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of reads on {{ $labels.instance }} wait for a proof"

      - alert: FreshboundInvalidationsSlow
        expr: |
          histogram_quantile(0.99, rate(freshbound_invalidation_lag_seconds_bucket[5m]))
            > (freshbound_tightest_bound_seconds > 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Invalidations take longer than the tightest bound to reach {{ $labels.instance }}"

      - alert: FreshboundFeedGaps
        expr: increase(freshbound_feed_gaps_total[30m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps losing its place in the feed, and its caches with it"

  - name: freshbound-cluster
    rules:
      - alert: FreshboundNodeDown
        expr: up{job="freshbound"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Prometheus cannot scrape {{ $labels.instance }}"

      - alert: FreshboundClusterDown
        expr: max by (job) (up{job="freshbound"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No node of {{ $labels.job }} answers Prometheus"

      - alert: FreshboundNoLeader
        # A leader that is cut off goes on believing that it leads, but gets no proof.
        expr: max by (job) (freshbound_raft_is_leader * (freshbound_proof_age_seconds < bool 5)) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No node of {{ $labels.job }} leads, so writes fail"

      - alert: FreshboundMemberUnreachable
        expr: freshbound_raft_member_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} does not answer its leader"

      - alert: FreshboundMemberLagging
        expr: freshbound_raft_member_lag > 10000 and freshbound_raft_member_up == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} stays far behind its leader"

      - alert: FreshboundFrequentElections
        expr: max by (job) (delta(freshbound_raft_term[15m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} keeps electing leaders"

  - name: freshbound-resources
    rules:
      - alert: FreshboundOverloaded
        expr: rate(freshbound_overloaded_calls_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps turning calls away"

      - alert: FreshboundConnectionsNearLimit
        expr: freshbound_connections > 0.9 * freshbound_max_connections
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has over 90% of server.max_connections"

      - alert: FreshboundMemoryNearLimit
        expr: freshbound_resident_memory_bytes > 0.9 * freshbound_machine_memory_bytes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes over 90% of its machine's memory"

      - alert: FreshboundDataDiskNearlyFull
        # The disk tier may fill it up to disk.free_space_ratio, which is 10% by default.
        expr: freshbound_data_disk_free_bytes < 0.08 * freshbound_data_disk_bytes
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The data disk of {{ $labels.instance }} has under 8% left"

      - alert: FreshboundDiskTierOut
        expr: freshbound_disk_tier_out == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does without {{ $labels.directory }}"

      - alert: FreshboundOriginErrors
        expr: |
          rate(freshbound_origin_errors_total[5m])
            > 0.05 * sum without (kind) (rate(freshbound_origin_requests_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of requests from {{ $labels.instance }} to origins fail"

      - alert: FreshboundStreamBehind
        expr: min by (job, space) (freshbound_stream_age_seconds) > 30
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The change stream of the space {{ $labels.space }} has stalled"

      - alert: FreshboundUploadsStuck
        expr: freshbound_oldest_staged_seconds > 900
        labels: {severity: critical}
        annotations:
          summary: "Blocks have been only on the disk of {{ $labels.instance }} for over 15 minutes"
