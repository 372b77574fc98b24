# A long-lived consumer with OAuth2 and a quota. Start it as many times as you want workers.
name: enrich_topic
source:
  type: kafka
  brokers: ${KAFKA_BROKERS:-localhost:9092}
  topic: ${TOPIC:-user-events}
request:
  url: ${API_URL}/users/{user_id}
  auth:
    type: oauth2
    token_url: ${TOKEN_URL}
    client_id: rowcall
    client_secret: ${CLIENT_SECRET}
  middleware:
    - { type: rate_limit, per_second: 100 }
concurrency: auto
order: key
sinks:
  - { type: clickhouse, url: "${CLICKHOUSE_URL:-http://localhost:8123}" }
