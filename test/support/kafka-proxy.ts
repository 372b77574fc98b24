import { connect, createServer } from "node:net";
import { onTestFinished } from "vitest";

const API_NAMES = {
  0: "Produce",
  1: "Fetch",
  2: "ListOffsets",
  3: "Metadata",
  8: "OffsetCommit",
  9: "OffsetFetch",
  10: "FindCoordinator",
  11: "JoinGroup",
  12: "Heartbeat",
  13: "LeaveGroup",
  14: "SyncGroup",
  15: "DescribeGroups",
  16: "ListGroups",
  17: "SaslHandshake",
  18: "ApiVersions",
  19: "CreateTopics",
  23: "OffsetForLeaderEpoch",
  32: "DescribeConfigs",
  36: "SaslAuthenticate",
  42: "DeleteGroups",
  47: "OffsetDelete",
};

async function* frames(socket) {
  let bytes = Buffer.alloc(0);
  for await (const chunk of socket) {
    bytes = Buffer.concat([bytes, chunk]);
    while (bytes.length >= 4 && bytes.length >= 4 + bytes.readInt32BE(0)) {
      const end = 4 + bytes.readInt32BE(0);
      yield bytes.subarray(0, end);
      bytes = bytes.subarray(end);
    }
  }
}

function onWire(address) {
  const [host, port] = address.split(":");
  return Buffer.concat([Buffer.from(host), Buffer.from([0, 0, port >> 8, port & 0xff])]);
}

/** Changes an ApiVersions answer of version 0. An API that is not offered gets a key that no API has. */
function offerOnly(offers, answer) {
  for (let at = 14; at < answer.length; at += 6) {
    const offer = offers[API_NAMES[answer.readInt16BE(at)]];
    if (offer === null) answer.writeInt16BE(9999, at);
    if (!offer) continue;
    answer.writeInt16BE(offer[0], at + 2);
    answer.writeInt16BE(offer[1], at + 4);
  }
}

/**
 * Stands before one real broker, and names itself wherever the broker names its own address. Like a broker, it serves
 * a connection's requests one at a time. `onRequest` may wait, or return "drop". `onAnswer` may change the bytes.
 * `offers` replaces the versions of some APIs, each with [oldest, newest] or with null. A request in any other version is
 * noted in `notOffered`, and its connection is dropped.
 */
export async function startKafkaProxy(broker, offers = {}) {
  const [host, port] = broker.split(":");
  const sockets = new Set();
  const proxy = {
    address: "",
    requests: [],
    notOffered: [],
    connections: 0,
    onRequest: (_api, _bytes) => undefined,
    onAnswer: (_api, _bytes) => {},
  };
  const serve = async (client, upstream) => {
    const answers = frames(upstream);
    for await (const request of frames(client)) {
      const api = API_NAMES[request.readInt16BE(4)];
      proxy.requests.push(api);
      const [version, offer] = [request.readInt16BE(6), offers[api]];
      if (offer === null || version < offer?.[0] || version > offer?.[1])
        return void proxy.notOffered.push(`${api} v${version}`);
      if ((await proxy.onRequest(api, request)) === "drop") return;
      upstream.write(request);
      const { value: answer } = await answers.next();
      const at = api === "Metadata" || api === "FindCoordinator" ? answer.indexOf(onWire(broker)) : -1;
      if (at >= 0) onWire(proxy.address).copy(answer, at);
      if (api === "ApiVersions") offerOnly(offers, answer);
      proxy.onAnswer(api, answer);
      client.write(answer);
    }
  };
  const server = createServer({ noDelay: true }, async (client) => {
    proxy.connections++;
    const pair = [client, connect({ host, port: Number(port), noDelay: true })];
    for (const socket of pair) sockets.add(socket.on("error", () => {}));
    await serve(...pair).catch(() => {});
    for (const socket of pair) socket.destroy();
  });
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  proxy.address = `127.0.0.1:${server.address().port}`;
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return proxy;
}

/** For `onRequest`: drops the connection at the next `count` requests of one kind. */
export function dropping(api, count) {
  let left = count;
  return (asked) => (asked === api && left-- > 0 ? "drop" : undefined);
}
