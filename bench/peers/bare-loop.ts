/** bare-loop.ts URL CONCURRENCY CALLS [parse]: undici's dispatch in a loop that keeps nothing, and may parse each answer. */
import { Client, type Dispatcher } from "undici";

const [url = "", concurrency, calls, parses] = process.argv.slice(2);
const { origin } = new URL(url);
const base = url.slice(origin.length);
const STEP = Number(calls) / 100;
let [started, ended] = [0, 0];

/** One connection, and one call after another. */
class Lane implements Dispatcher.DispatchHandler {
  private readonly client = new Client(origin, { headersTimeout: 0, bodyTimeout: 0 });
  private readonly chunks: Buffer[] = [];

  next(): void {
    if (started < Number(calls)) this.client.dispatch({ method: "GET", path: `${base}/${started++}` }, this);
    else void this.client.close();
  }

  onRequestStart(): void {}
  onResponseStart(): void {}

  onResponseData(_: unknown, chunk: Buffer): void {
    if (parses) this.chunks.push(chunk);
  }

  onResponseEnd(): void {
    if (parses) JSON.parse(Buffer.concat(this.chunks.splice(0)).toString());
    if (++ended % STEP === 0) console.error(JSON.stringify({ msg: "batch stored", rows: STEP }));
    queueMicrotask(() => this.next());
  }

  onResponseError(_: unknown, error: Error): void {
    throw error;
  }
}

for (let lane = 0; lane < Number(concurrency); lane++) new Lane().next();
