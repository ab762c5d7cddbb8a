# promtool test rules alerts_test.yaml
# Each check lists every alert that fires at its time.
rule_files: [alerts.yaml]
evaluation_interval: 5m
tests:
  - name: a service that is away for a moment, and then for good
    interval: 5m
    input_series:
      - {series: 'up{job="streamauction"}', values: 1 0 1 1 1 1 1 1 0x9}
      - {series: 'streamauction_ready', values: 1 0 1 0 0 0 0 1x9}
    promql_expr_test:
      - expr: &firing 'sum by (alertname, campaign, gateway) (ALERTS{alertstate="firing"})'
        eval_time: 10m
        exp_samples: []
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="AuctioneerNotReady"}', value: 1}
      - expr: *firing
        eval_time: 55m
        exp_samples:
          - {labels: '{alertname="AuctioneerDown"}', value: 1}
  - name: a busy service, and then one that is stuck
    interval: 5m
    input_series:
      - {series: 'up{job="streamauction"}', values: 1x30}
      - {series: 'streamauction_unsent', values: 7x30}
      - {series: 'streamauction_decisions_total{accepted="true"}', values: 0+900x10 9000x20}
      - {series: 'streamauction_backlog', values: 0 3000 0x9 3000x19}
    promql_expr_test:
      - expr: *firing
        eval_time: 50m
        exp_samples: []
      - expr: *firing
        eval_time: 100m
        exp_samples:
          - {labels: '{alertname="DecisionsUnsent"}', value: 1}
          - {labels: '{alertname="BacklogStays"}', value: 1}
  - name: a wrong clock
    interval: 5m
    input_series:
      - {series: 'up{job="streamauction"}', values: 1x30}
      - {series: 'streamauction_clock_step_seconds', values: 0 0 -7200}
      - {series: 'streamauction_ahead_seconds{campaign="air"}', values: 0 0 63072000}
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples: []
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="ClockNotBelieved"}', value: 1}
          - {labels: '{alertname="CampaignAheadOfClock", campaign="air"}', value: 1}
  - name: a budget that runs out
    interval: 5m
    input_series:
      - {series: 'up{job="streamauction"}', values: 1x30}
      - {series: 'streamauction_budget{campaign="air", currency="EUR"}', values: 100x30}
      - {series: 'streamauction_budget_left{campaign="air", currency="EUR"}', values: 50x5 9x9 0x14}
      - {series: 'streamauction_out_of_money{campaign="air", budget="budget"}', values: 0x15 1x14}
    promql_expr_test:
      - expr: *firing
        eval_time: 25m
        exp_samples: []
      - expr: *firing
        eval_time: 70m
        exp_samples:
          - {labels: '{alertname="BudgetLow", campaign="air"}', value: 1}
      - expr: *firing
        eval_time: 125m
        exp_samples:
          - {labels: '{alertname="BudgetGone", campaign="air"}', value: 1}
  - name: a day's budget that is gone by morning, and one that lasts until evening
    interval: 5m
    input_series:
      - {series: 'up{job="streamauction"}', values: 1x288}
      - {series: 'streamauction_out_of_money{campaign="air", budget="budget_per_day"}', values: 0x96 1x192}
      - {series: 'streamauction_out_of_money{campaign="noise", budget="budget_per_day"}', values: 0x240 1x48}
    promql_expr_test:
      - expr: *firing
        eval_time: 10h
        exp_samples:
          - {labels: '{alertname="DailyBudgetGoneEarly", campaign="air"}', value: 1}
      - expr: *firing
        eval_time: 23h
        exp_samples: []
  - name: coverage that falls each night, and then stays low
    interval: 5m
    input_series:
      - {series: 'up{job="streamauction"}', values: 1x1008}
      - {series: 'streamauction_coverage{campaign="air"}', values: 0.8x143 0.1x143 0.8x143 0.1x576}
    promql_expr_test:
      - expr: *firing
        eval_time: 47h
        exp_samples: []
      - expr: *firing
        eval_time: 80h
        exp_samples:
          - {labels: '{alertname="CoverageHalved", campaign="air"}', value: 1}
  - name: gateways that fail, beside one that only meets a pause
    interval: 5m
    input_series:
      - {series: 'up{job="streamauction"}', values: 1x30}
      - {series: 'streamauction_gateway_lapses_total{gateway="north"}', values: 0+1x30}
      - {series: 'streamauction_gateway_deliveries_total{gateway="north"}', values: 0x30}
      - {series: 'streamauction_gateway_lapses_total{gateway="west"}', values: 0+1x30}
      - {series: 'streamauction_gateway_deliveries_total{gateway="west"}', values: 0+9x30}
      - {series: 'streamauction_gateway_bids_total{gateway="south"}', values: 0x30}
      - {series: 'streamauction_gateway_errors_total{gateway="south", code="malformed"}', values: 0+2x30}
      - {series: 'streamauction_gateway_bids_total{gateway="west"}', values: 0+10x30}
      - {series: 'streamauction_gateway_errors_total{gateway="west", code="paused"}', values: 0+50x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: []
      - expr: *firing
        eval_time: 100m
        exp_samples:
          - {labels: '{alertname="GatewayLetsAwardsLapse", gateway="north"}', value: 1}
          - {labels: '{alertname="GatewayIsRefused", gateway="south"}', value: 1}
