import { once } from "node:events";
import { createServer, type Socket } from "node:net";
import { freePort, HOST } from "../services/ports.js";

/** Long enough that a worker's call slots are mostly waiting for the API. */
const LATENCY_MS = 10;
const [ID, WORKER, TWIN] = [/^GET \/(\d+)/, /Bearer worker-(\d+)/, /traceparent: 00-\d+-(\d+)/];

export interface Call {
  id: number;
  /** Differs from `id` for a twin. */
  record: number;
  worker: number;
}

export interface SlowApi {
  address: string;
  /** The calls that have arrived and have no answer yet. */
  open: Set<Call>;
  start(): Promise<unknown>;
  stop(): Promise<void>;
}

/**
 * GET /ID. No two answers are alike, so a row that is called twice shows which answer each sink kept. The server reads
 * bare sockets, since node:http would take much of the processor time that the workers need.
 */
export async function slowApi(onCall: (call: Call) => void): Promise<SlowApi> {
  const port = await freePort();
  const [open, sockets] = [new Set<Call>(), new Set<Socket>()];
  let answers = 0;

  function answer(socket: Socket, call: Call): void {
    open.delete(call);
    const body = `{"id":${call.id},"answer":${++answers}}`;
    if (socket.writable) socket.write(`HTTP/1.1 200 OK\r\ncontent-length: ${body.length}\r\n\r\n${body}`);
  }

  const server = createServer({ noDelay: true }, (socket) => {
    let head = "";
    sockets.add(socket);
    socket.on("error", () => {}).on("close", () => sockets.delete(socket));
    // rowcall sends a connection's next request only after the answer.
    socket.on("data", (bytes: Buffer) => {
      head += bytes.toString("latin1");
      if (!head.endsWith("\r\n\r\n")) return;
      const id = Number(ID.exec(head)?.[1]);
      const call = { id, record: Number(TWIN.exec(head)?.[1] ?? id), worker: Number(WORKER.exec(head)?.[1]) };
      head = "";
      open.add(call);
      setTimeout(answer, LATENCY_MS, socket, call);
      onCall(call);
    });
  });
  return {
    address: `http://${HOST}:${port}`,
    open,
    start: () => once(server.listen(port, HOST, 4096), "listening"),
    async stop() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
