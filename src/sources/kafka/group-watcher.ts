import { KafkaClient } from "../../clients/kafka/client.js";
import type { Position } from "../source.js";
import { Coordinator } from "./coordinator.js";
import { groupPositions, type Start } from "./group-start.js";
import type { KafkaOptions } from "./options.js";
import { Topic } from "./topic.js";

/** Reads a consumer group's offsets and lag without joining it. */
export class GroupWatcher {
  private readonly client: KafkaClient;
  private readonly topic: Topic;

  constructor(private readonly options: KafkaOptions & { group: string; startAt?: Start }) {
    this.client = new KafkaClient(options);
    this.topic = new Topic(this.client, new Coordinator(this.client, options));
  }

  async positions(): Promise<Position[]> {
    await this.topic.refresh();
    return groupPositions(this.topic, this.options.startAt);
  }

  retentionMs(): Promise<number | undefined> {
    return this.client.retentionMs();
  }

  close(): void {
    this.client.close();
  }
}
