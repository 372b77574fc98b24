import { hash } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { type KeyPair, PrivateCa } from "../scripts/services/databases/private-ca.js";
import { freePort, HOST } from "../scripts/services/ports.js";
import { accepts, defineServer, type Server } from "../scripts/services/server.js";

const BODY =
  '{"id":48151623,"name":"Harbour Lights","plan":"team","city":"Lisbon","country":"PT","seats":12,"active":true,"score":0.8731}';

export interface DelayingApi {
  url: string;
  /** When each call came, and the mean time for which one was really held. Both start afresh. */
  take(): { times: number[]; meanMs: number };
  close(): void;
}

/** A JSON list in which no two items are alike. 160 items take about 20 KB. */
function listOf(length: number): string {
  return `[${Array.from({ length }, (_, at) => BODY.replace("Harbour Lights", hash("md5", `${at}`).slice(0, 16)))}]`;
}

/** nginx with one worker. It answers with 20 KB of JSON under /large, 1 MB under /huge, and a small body elsewhere. */
export async function nginxServer(dir: string, tls?: KeyPair): Promise<Server> {
  const port = await freePort();
  mkdirSync(dir, { recursive: true });
  writeFileSync(join(dir, "large.json"), listOf(160));
  writeFileSync(join(dir, "huge.json"), listOf(8000));
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${dir};`);
  const secure = tls ? `ssl; ssl_certificate ${tls.cert}; ssl_certificate_key ${tls.key}` : "";
  writeFileSync(
    join(dir, "nginx.conf"),
    `daemon off; master_process off; pid nginx.pid; events { worker_connections 4096; }
    http { access_log off; keepalive_requests 100000000; ${temporary.join(" ")}
      server { listen ${HOST}:${port} ${secure}; default_type application/json; root ${dir}; open_file_cache max=10;
        location / { return 200 '${BODY}'; }
        location /large/ { try_files /large.json =404; }
        location /huge/ { try_files /huge.json =404; } } }`,
  );
  const args = ["-p", dir, "-c", "nginx.conf", "-e", "stderr"];
  const address = `${tls ? "https" : "http"}://${HOST}:${port}`;
  return defineServer({ address, dir, command: "nginx", args, ready: () => accepts(port) });
}

/** The same over TLS. The Node programs that start while it runs trust its certificate. */
export async function tlsNginxServer(dir: string): Promise<Server> {
  mkdirSync(dir, { recursive: true });
  const ca = new PrivateCa(dir);
  const server = await nginxServer(dir, ca.issue("api"));
  const before = process.env.NODE_EXTRA_CA_CERTS ?? "";
  process.env.NODE_EXTRA_CA_CERTS = ca.path;
  return {
    ...server,
    stop: () => server.stop().finally(() => Object.assign(process.env, { NODE_EXTRA_CA_CERTS: before })),
  };
}

/** Takes each packet for a request, and parses only its path, to leave the processor to the client. */
export async function delayingApi(answer: (path: string) => [delayMs: number, status: number]): Promise<DelayingApi> {
  const times: number[] = [];
  const held = { ms: 0, calls: 0 };
  const server = createServer({ noDelay: true }, (socket) => {
    socket.on("error", () => {});
    socket.on("data", (packet) => {
      const at = performance.now();
      const [delayMs, status] = answer(packet.toString("latin1", 4, packet.indexOf(" ", 4)));
      times.push(at);
      setTimeout(() => {
        held.ms += performance.now() - at;
        held.calls++;
        socket.write(
          `HTTP/1.1 ${status} OK\r\ncontent-type: application/json\r\ncontent-length: 11\r\n\r\n{"ok":true}`,
        );
      }, delayMs);
    });
  });
  await new Promise<void>((resolve) => server.listen(0, HOST, 4096, resolve));
  return {
    url: `http://${HOST}:${(server.address() as AddressInfo).port}`,
    take() {
      const meanMs = held.ms / held.calls;
      Object.assign(held, { ms: 0, calls: 0 });
      return { times: times.splice(0), meanMs };
    },
    close: () => server.close(),
  };
}

/** From 0 to 1, and the same for a row in every run. */
export function luckOf(path: string): number {
  return Number.parseInt(hash("md5", path.slice(path.lastIndexOf("/"))).slice(0, 8), 16) / 2 ** 32;
}

/** Calls a second, without the first three seconds and the last. Where calls come in waves of one size, it counts whole waves. */
export function steadyRate(times: number[], wave = 1): number {
  const [from, to] = [(times[0] ?? 0) + 3000, (times.at(-1) ?? 0) - 1000];
  const steady = times.filter((time) => time >= from && time < to);
  const calls = Math.floor((steady.length - 1) / wave) * wave;
  return (calls * 1000) / ((steady[calls] ?? 0) - (steady[0] ?? 0));
}
