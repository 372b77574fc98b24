# rowcall workflow schedule config/changed-orders/nightly.yaml
name: nightly
description: Enriches the orders that changed, and merges them into the lake
tags: [orders, lake]
schedule: "30 4 * * *"
time_zone: Europe/Lisbon

tasks:
  orders: { pipeline: orders.yaml, retries: 2, retry_delay: 5m }
  alert:
    command: [sh, -c, 'echo "$ROWCALL_RUN_ID has failed"']
    after: [orders]
    trigger_rule: one_failed
