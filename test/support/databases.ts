import { connect, createServer } from "node:net";
import { createConnection } from "mysql2/promise";
import pg from "pg";
import { onTestFinished } from "vitest";
import { uniqueName } from "./project.js";

const { POSTGRESQL_URL, MARIADB_URL, MYSQL_URL } = process.env;

export const POSTGRESQL = {
  name: "PostgreSQL",
  url: POSTGRESQL_URL,
  /** A table whose column n counts from 0. */
  numbers: (count) => `generate_series(0, ${count - 1}) AS numbers (n)`,
  async run(sql) {
    const client = new pg.Client(POSTGRESQL_URL);
    await client.connect();
    await client.query(sql).finally(() => client.end());
  },
};

export const MARIADB = {
  name: "MariaDB",
  url: MARIADB_URL,
  numbers: (count) => `(SELECT CAST(seq AS SIGNED) AS n FROM seq_0_to_${count - 1}) AS numbers`,
  run: (sql) => runOnMysql(MARIADB_URL, sql),
};

export const MYSQL = {
  name: "MySQL",
  url: MYSQL_URL,
  numbers: (count) =>
    `(SELECT CAST(i AS SIGNED) - 1 AS n FROM JSON_TABLE(CONCAT('[0', REPEAT(',0', ${count - 1}), ']'), '$[*]' COLUMNS (i FOR ORDINALITY)) AS list) AS numbers`,
  run: (sql) => runOnMysql(MYSQL_URL, sql),
};

export async function runOnMysql(uri, sql) {
  const connection = await createConnection({ uri, multipleStatements: true, allowPublicKeyRetrieval: true });
  await connection.query(sql).finally(() => connection.end());
}

/** A new table, and the source that reads it. In `sql`, $T stands for its name. */
export async function createTable(database, sql, more = {}) {
  const table = uniqueName();
  const run = (text) => database.run(text.replaceAll("$T", table));
  await run(sql);
  return { run, source: { type: "database", url: database.url, table, ...more } };
}

export function idsTable(database, count, more = {}) {
  const sql = `CREATE TABLE $T (id int PRIMARY KEY, note varchar(100)); INSERT INTO $T SELECT n, CONCAT('row ', n) FROM ${database.numbers(count)}`;
  return createTable(database, sql, more);
}

/** Stands before a server. It cuts the connection when `cuts` says so for the bytes that have come from it in all. */
export async function cuttingProxy(url, cuts, onConnection = () => {}) {
  const target = new URL(url);
  const sockets = new Set();
  let bytes = 0;
  const server = createServer((client) => {
    onConnection();
    const upstream = connect(Number(target.port), target.hostname);
    for (const socket of [client, upstream]) {
      sockets.add(socket);
      socket.on("error", () => {}).on("close", () => [client.destroy(), upstream.destroy()]);
    }
    client.pipe(upstream);
    upstream.on("data", (chunk) => {
      bytes += chunk.length;
      if (cuts(bytes)) upstream.destroy();
      else client.write(chunk);
    });
  });
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return url.replace(`:${target.port}`, `:${server.address().port}`);
}
