import { type Deletion, type Inventory, inventoryWith } from "../../clients/inventory.js";
import {
  type ConnectionOptions,
  describeAtStart,
  KafkaClient,
  REQUEST_TIMEOUT_MS,
} from "../../clients/kafka/client.js";
import { counted } from "../../core/counts.js";
import { FatalError } from "../../core/errors.js";
import { Coordinator } from "./coordinator.js";

/** What a replay adds to the group's name. */
const REPLAY_SUFFIX = /^\.replay\.\d+\.[\da-f]{6}$/;

/** The offsets that a group and its replays have in one topic. Throws while one of those groups has members. */
export function groupInventory(
  options: ConnectionOptions & { group: string; session_timeout: number },
): Promise<Inventory> {
  const { group, topic } = options;
  const client = new KafkaClient(options);
  return inventoryWith(
    () => client.close(),
    async () => {
      const all = (await describeAtStart(options, () => groupsOf(client), 20)) ?? [];
      const replays = all.filter((name) => name.startsWith(group) && REPLAY_SUFFIX.test(name.slice(group.length)));
      const deletions: Deletion[] = [];
      const kept = [`the records in the topic ${topic}`];
      // The list has only the groups that this user may describe, so the pipeline's own is asked for in any case.
      for (const name of [...replays.sort(), group]) {
        const coordinator = new Coordinator(client, { ...options, group: name });
        const members = (await describeAtStart(options, () => coordinator.memberCount(), 20)) ?? 0;
        if (members > 0)
          throw new FatalError(
            `the group ${name} has ${counted(members, "member")}. Stop the workers, and reset again. A killed worker counts for ${options.session_timeout / 1000} s more.`,
          );
        const offsets = await coordinator.committedPartitions();
        const partitions = offsets.get(topic) ?? [];
        const otherTopics = [...offsets.keys()].filter((other) => other !== topic);
        if (otherTopics.length > 0) kept.push(`the offsets of the group ${name} in ${otherTopics.join(", ")}`);
        if (partitions.length === 0) continue;
        // A broker that cannot delete them is found before anything else is deleted.
        await coordinator.requireApis([otherTopics.length > 0 ? "OffsetDelete" : "DeleteGroups"]);
        deletions.push({
          what: `the offsets of the group ${name} in ${counted(partitions.length, "partition")} of ${topic}`,
          run: () => (otherTopics.length > 0 ? coordinator.deleteOffsets(partitions) : coordinator.deleteGroup()),
        });
      }
      return { deletions, kept };
    },
  );
}

/** Each broker lists only the groups that it coordinates. */
async function groupsOf(client: KafkaClient): Promise<string[]> {
  const request = { api: "ListGroups", request: {}, timeoutMs: REQUEST_TIMEOUT_MS };
  const lists = await Promise.all(
    (await client.brokers()).map((address) => client.link(address).send<{ groups: { groupId: string }[] }>(request)),
  );
  return lists.flatMap(({ groups }) => groups.map(({ groupId }) => groupId));
}
