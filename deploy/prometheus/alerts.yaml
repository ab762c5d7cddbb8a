# Name this file under `rule_files`, and scrape /metrics as the job `streamauction`.
groups:
  - name: streamauction-service
    rules:
      - alert: AuctioneerDown
        expr: up{job="streamauction"} == 0 or absent(up{job="streamauction"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The auctioneer cannot be scraped.
      - alert: AuctioneerNotReady
        expr: streamauction_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Bids are not answered. The broker is away, or a restore is running.
      - alert: DecisionsUnsent
        # A busy service always has a few on their way.
        expr: >-
          streamauction_unsent >= 2000
          or streamauction_unsent > 0 unless on (job, instance) rate(streamauction_decisions_total[10m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The broker does not take our decisions. The log says why.
      - alert: BacklogStays
        expr: streamauction_backlog > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Messages come faster than they are decided.
      - alert: ClockNotBelieved
        expr: streamauction_clock_step_seconds != 0
        labels: {severity: critical}
        annotations:
          summary: The system's clock has made a large step. Put it right within an hour.
  - name: streamauction-campaigns
    rules:
      - alert: CampaignAheadOfClock
        expr: streamauction_ahead_seconds > 0
        labels: {severity: critical}
        annotations:
          summary: Time stands still in {{ $labels.campaign }}, whose journal is ahead of the clock.
      - alert: BudgetGone
        expr: streamauction_out_of_money{budget="budget"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The budget of {{ $labels.campaign }} is gone.
      - alert: BudgetLow
        expr: >-
          streamauction_budget_left / streamauction_budget < 0.1
          unless on (campaign) streamauction_out_of_money{budget="budget"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Less than a tenth of the budget of {{ $labels.campaign }} is left.
      - alert: DailyBudgetGoneEarly
        expr: streamauction_out_of_money{budget="budget_per_day"} == 1 and on () hour() < 16
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Today's budget of {{ $labels.campaign }} is gone, and is renewed only at midnight UTC.
      - alert: CoverageHalved
        # Whole days are compared, as coverage falls every night.
        expr: >-
          avg by (campaign) (avg_over_time(streamauction_coverage[1d]))
          < 0.5 * avg by (campaign) (avg_over_time(streamauction_coverage[7d] offset 1d))
          and on (campaign) streamauction_coverage
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The coverage of {{ $labels.campaign }} is under half of the last week's.
  - name: streamauction-gateways
    rules:
      - alert: GatewayLetsAwardsLapse
        expr: >-
          sum by (gateway) (increase(streamauction_gateway_lapses_total[1h])) >= 5
          and sum by (gateway) (increase(streamauction_gateway_lapses_total[1h]))
          >= sum by (gateway) (increase(streamauction_gateway_deliveries_total[1h]))
        labels: {severity: warning}
        annotations:
          summary: The gateway {{ $labels.gateway }} lets half or more of its awards lapse.
      - alert: GatewayIsRefused
        expr: >-
          sum by (gateway) (increase(streamauction_gateway_errors_total{code!~"busy|paused|not_open"}[1h])) >= 10
          >= sum by (gateway) (increase(streamauction_gateway_bids_total[1h]))
        labels: {severity: warning}
        annotations:
          summary: The gateway {{ $labels.gateway }} is refused as often as its bids are taken.
