import { existsSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { freePort, HOST } from "./ports.js";
import { defineServer, isInstalled, type Server } from "./server.js";

const PACKAGES = join(import.meta.dirname, "../../node_modules/@chdb");
// The engine lives as long as its query does, so the query never ends.
const SERVE_FOREVER =
  "SYSTEM START LISTEN HTTP; SELECT sleepEachRow(1) FROM system.numbers SETTINGS max_block_size=1 FORMAT Null";

function findLibrary(): string | undefined {
  const packages = existsSync(PACKAGES) ? readdirSync(PACKAGES) : [];
  return packages.map((name) => join(PACKAGES, name, "libchdb.so")).find(existsSync);
}

/** Why no ClickHouse server can be started on this machine, if so. */
export function clickhouseObstacle(): string | undefined {
  if (!isInstalled("python3")) return "Python 3 is not installed";
  return findLibrary() ? undefined : "the chdb package has no build for this machine";
}

/** An older chdb library, which holds the whole of clickhouse-server. The judge of the least version sets this. */
export const SERVER_LIBRARY = process.env.CLICKHOUSE_SERVER_LIBRARY;

/** Parts of the server's XML config. The user "default" and the profile "default" are always there. */
export interface ClickHouseConfig {
  users?: string;
  profiles?: string;
  /** Only the whole server reads these. */
  server?: string;
}

/** ClickHouse's HTTP server, from the engine that the chdb package ships, with its data in `dir`. */
export async function clickhouseServer(
  dir: string,
  { users = "", profiles = "", server = "" }: ClickHouseConfig = {},
): Promise<Server> {
  const library = SERVER_LIBRARY || findLibrary();
  if (!library) throw new Error(clickhouseObstacle());
  const port = await freePort();
  const address = `http://${HOST}:${port}`;
  const [config, data] = [join(dir, "config.xml"), join(dir, "data")];
  const admin = `<password/><networks><ip>${HOST}</ip></networks><profile>default</profile><access_management>1</access_management>`;
  const wholeServer = `<path>${data}/</path><listen_host>${HOST}</listen_host><http_port>${port}</http_port>
    <logger><level>warning</level><console>1</console></logger><mlock_executable>false</mlock_executable>
    <access_control_path>${data}/access/</access_control_path>${server}`;
  mkdirSync(dir, { recursive: true });
  writeFileSync(
    config,
    `<clickhouse><users_config>${config}</users_config><users><default>${admin}</default>${users}</users>
      <profiles><default/>${profiles}</profiles>${SERVER_LIBRARY ? wholeServer : ""}</clickhouse>`,
  );
  const configured = SERVER_LIBRARY || users ? [`--config-file=${config}`] : [];
  const local = ["local", `--path=${data}`, `--listen_host=${HOST}`, `--http_port=${port}`, `--query=${SERVE_FOREVER}`];
  return defineServer({
    address,
    dir,
    command: "python3",
    args: [
      join(import.meta.dirname, "clickhouse_server.py"),
      library,
      ...(SERVER_LIBRARY ? ["server"] : local),
      ...configured,
    ],
    env: { CLICKHOUSE_WATCHDOG_ENABLE: "0" },
    ready: async () => (await fetch(`${address}/?query=SELECT+1`)).ok,
  });
}
