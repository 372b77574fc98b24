# rowcall token-server config/token-server.yaml
# Workers then use: auth: { type: token_server, url: "http://127.0.0.1:8472", secret: "${TOKEN_SERVER_SECRET}" }
secret: ${TOKEN_SERVER_SECRET}
auth:
  type: oauth2
  token_url: ${TOKEN_URL}
  client_id: rowcall
  client_secret: ${CLIENT_SECRET}
