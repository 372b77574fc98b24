# Reads the orders that changed, asks an API how risky each is, and merges them into a partitioned table.
name: orders

source:
  type: database
  url: ${DATABASE_URL}
  table: ${ORDERS_TABLE:-orders}
  where: status <> 'draft'
  incremental: { column: updated_at, overlap: 10m }

id: id
refresh: { changed: true }

request:
  url: ${RISK_API}/risk{?country,total}

columns:
  risk: double(response.body.risk)

sinks:
  - type: iceberg
    table: lake.shop.orders
    path: ${LAKE:-lake}
    create_table: true
    strategy: merge_upsert
    partition_by: [day(created_at)]
    add_columns: true
    keep_snapshots: 30
