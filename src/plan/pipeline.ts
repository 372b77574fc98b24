import { Figures, type Summary } from "../actors/figures.js";
import { Supervisor } from "../actors/supervisor.js";
import { unlessAborted } from "../core/abort.js";
import type { Runtime } from "../core/runtime.js";
import { type Api, createApi, type Extensions } from "./api.js";
import { checkColumns, createSink, createSource } from "./components.js";
import type { Plan } from "./plan.js";

export interface PipelineOptions extends Runtime, Extensions {
  toEnd: boolean;
}

/** One run of a plan. */
export class Pipeline {
  readonly hasEnd: boolean;
  readonly figures = new Figures();
  private readonly stopped = new AbortController();
  private supervisor: Supervisor | undefined;
  private startedAt: number | undefined;

  constructor(
    private readonly plan: Plan,
    private readonly options: PipelineOptions,
  ) {
    this.hasEnd = options.toEnd || plan.source.type !== "kafka";
  }

  /** Resolves with whether the source's end was reached. Rejects with a FatalError that holds no secret. */
  async run(): Promise<boolean> {
    const { plan, options, hasEnd, figures } = this;
    const { signal } = this.stopped;
    const source = await createSource(plan, hasEnd, options);
    const sink = await createSink(plan);
    let api: Api | undefined;
    try {
      api = await createApi(
        plan,
        { ...options, hasEnd, share: () => source.share(), onCall: () => figures.called() },
        options,
      );
      const facts = await unlessAborted(source.open(), signal);
      checkColumns(plan, facts, options);
      await unlessAborted(sink.open(), signal);
      signal.throwIfAborted();
      options.log("info", "started", { pipeline: plan.name, source: facts.description, sink: sink.description });
      this.startedAt = options.clock.now();
      this.supervisor = new Supervisor({
        ...plan,
        ...options,
        source,
        sink,
        figures,
        call: api.call,
        auto: api.auto,
        idsRepeat: !!plan.id,
      });
      return await this.supervisor.run();
    } catch (error) {
      if (error === signal.reason) return false;
      throw plan.secrets.scrubError(error);
    } finally {
      await Promise.allSettled([api?.close(), source.close(), sink.close()]);
    }
  }

  /** Drains, stores and commits. With `now`, calls under way are given up. */
  stop(now = false): void {
    this.stopped.abort();
    this.supervisor?.stop(now ? 0 : undefined);
  }

  /** So far. Time counts from when the source and the sink were open. */
  summary(): Summary {
    return this.figures.summary(this.startedAt === undefined ? 0 : this.options.clock.now() - this.startedAt);
  }
}
