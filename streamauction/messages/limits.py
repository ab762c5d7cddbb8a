"""The stated limits. Input past one is refused with `too_large` or `malformed`."""

MESSAGE_BYTES_MAX = 1 << 20
CONTROL_BYTES_MAX = 64 << 20
ARRIVAL_TASKS_MAX = 20_000
CAMPAIGN_TASKS_MAX = 1_000_000
SEALED_BIDS_MAX = 1_000_000
OPEN_AWARDS_MAX = 1_000_000
AWAITED_TASKS_MAX = 10_000_000
GATEWAYS_COUNTED_MAX = 100_000
# On Kafka, a closed campaign's limits stand twice, escaped, in one record of at most 1 MB.
LIMITS_BYTES_MAX = 200_000
NAME_CHARACTERS_MAX = 256
DECIMALS_MAX = 9
# Sums of this size are exact in a double, which the solver and JavaScript readers need.
AMOUNT_MINOR_MAX = 10**15
