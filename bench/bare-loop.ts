/** bare-loop.ts ORIGIN CONCURRENCY CALLS: undici's dispatch in a loop that keeps nothing. */
import { Pool } from "undici";

const [origin = "", concurrency, calls] = process.argv.slice(2);
const pool = new Pool(origin);
let started = 0;

function call(path: string): Promise<void> {
  return new Promise((resolve, reject) => {
    const handler = { onRequestStart() {}, onResponseStart() {}, onResponseData() {}, onResponseEnd: () => resolve() };
    pool.dispatch({ method: "GET", path }, { ...handler, onResponseError: (_, error) => reject(error) });
  });
}

async function lane(): Promise<void> {
  while (started < Number(calls)) await call(`/${started++}`);
}

await Promise.all(Array.from({ length: Number(concurrency) }, lane));
await pool.close();
