# One GET for each row of a file, into embedded ClickHouse, with typed columns.
name: enrich_file
source: { type: file, path: users.csv }
request:
  url: ${API_URL:-http://127.0.0.1:8471}/users/{user_id}{?lang}
  response: { schema: profile.avsc }
