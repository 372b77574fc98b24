import { Client } from "undici";

/** Beyond this many origins, which only redirects can bring, connections are not kept. */
const MAX_ORIGINS = 100;

/**
 * One undici client for each call under way. undici's own pool searches all its clients on every call, and opens
 * spare connections because it learns late that one is free.
 */
export class ConnectionPool {
  private readonly idle = new Map<string, Client[]>();
  private readonly all = new Set<Client>();

  constructor(private readonly options: Client.Options) {}

  /** The most recently used, so that spare connections go unused and close. */
  take(origin: string): Client {
    const kept = this.idle.get(origin)?.pop();
    if (kept) return kept;
    const client = new Client(origin, this.options);
    this.all.add(client);
    return client;
  }

  giveBack(origin: string, client: Client): void {
    if (!this.idle.has(origin) && this.idle.size < MAX_ORIGINS) this.idle.set(origin, []);
    if (this.idle.get(origin)?.push(client)) return;
    this.all.delete(client);
    void client.destroy();
  }

  async close(): Promise<void> {
    await Promise.all([...this.all].map((client) => client.destroy()));
  }
}
