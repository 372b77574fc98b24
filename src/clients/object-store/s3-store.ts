import { createHash, randomUUID } from "node:crypto";
import { createReadStream } from "node:fs";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import type { Client } from "minio";
import { codeOf, FatalError } from "../../core/errors.js";
import type { ByteSource } from "../../formats/byte-source.js";
import { describeStore, type StoreOptions } from "./options.js";
import { AMAZON, CONDITION, S3Session } from "./s3-session.js";
import { settleCreate } from "./settle-create.js";
import { type Bytes, ignoresConditions, type Listed, type ObjectStore, type Probe } from "./store.js";

/** A stream begins with a small range, as its reader may want only a header. */
const RANGE_BYTES = { first: 256 << 10, most: 4 << 20 };
/** A store may refuse an upload and hang up. If the body takes several writes, one of them then fails and hides the reason. */
const JOINED_BYTES = 4 << 20;
const IF_FREE = { [CONDITION]: "*" };
const WRONG_CHECKSUM = { "content-md5": Buffer.alloc(16).toString("base64") };
const CONTENT_TYPES: Record<string, string | undefined> = { json: "application/json" };

/** An object at one version, which is its ETag. */
export interface SizedObject extends Listed {
  size: number;
}

/** Whether a read failed because its object has been replaced or deleted. */
export function isObjectChanged(error: unknown): boolean {
  return /^(PreconditionFailed|NoSuchKey)$/.test(storesCode(error));
}

function storesCode(error: unknown): string {
  return codeOf((error as Error | undefined)?.cause) ?? "";
}

/** For `catch`: gives undefined for these codes of the store's. */
function unless(codes: RegExp): (error: unknown) => undefined {
  return (error) => {
    if (!codes.test(storesCode(error))) throw error;
    return undefined;
  };
}

const unlessMissing = unless(/^(NoSuchKey|NotFound)$/);

export class S3Store implements ObjectStore {
  readonly description: string;
  private readonly session: S3Session;
  private readonly bucket: string;
  private readonly prefix: string;

  constructor(private readonly options: StoreOptions) {
    this.description = describeStore(options);
    this.bucket = options.bucket ?? "";
    this.prefix = options.prefix ? `${options.prefix}/` : "";
    this.session = new S3Session(options);
  }

  async exists(folder = ""): Promise<boolean> {
    // Unlike a HEAD of the bucket, a list says why it is refused.
    const page = await this.session
      .send((client) => client.listObjectsV2Query(this.bucket, this.prefix + folder, "", "/", 1, ""), true)
      .catch(unless(/^NoSuchBucket$/));
    if (page || this.options.create_bucket) return !!page;
    throw new FatalError(`there is no bucket "${this.bucket}" at ${this.options.endpoint ?? AMAZON}`);
  }

  async make(folder = ""): Promise<void> {
    if (await this.exists(folder)) return;
    await this.session
      .send((client) => client.makeBucket(this.bucket, this.options.region))
      .catch(unless(/^BucketAlready/));
  }

  async verify({ folder = "", existing, needsList = true, needsConditions = true }: Probe): Promise<boolean> {
    const missing: string[] = [];
    let refusal: unknown;
    const may = <T>(right: string, request: Promise<T>): Promise<T | undefined> =>
      request.catch((error) => {
        if (storesCode(error) !== "AccessDenied") throw error;
        missing.push(right);
        refusal = error;
        return undefined;
      });
    if (needsList && (await may("s3:ListBucket", this.exists(folder))) === false) return false;
    // Spark and pyarrow ignore a name that starts with an underscore.
    const key = `${folder}_rowcall-check-${randomUUID()}`;
    // Amazon S3 says that a key is missing only to a reader who may list.
    const canRead = existing !== undefined || (needsList && missing.length === 0);
    const kept = canRead ? await may("s3:GetObject", this.get(existing ?? key)) : undefined;
    const remove = (): Promise<unknown> =>
      this.remove(key).then(() => true, unless(/^(AccessDenied|MethodNotAllowed)$/));
    // A store checks the right before the checksum, so this put stores nothing.
    const spoiled = this.send(key, Buffer.from("?"), { ...WRONG_CHECKSUM, ...(needsConditions && IF_FREE) }, [200]);
    if (await may("s3:PutObject", spoiled.catch(unless(/^(BadDigest|InvalidDigest)$/)))) await remove();
    if (missing.length > 0) {
      const grant = `Grant ${missing.join(", ")} for the prefix "${this.prefix}${folder}"`;
      throw new FatalError(`${(refusal as Error).message.replace(/\.$/, "")}. ${grant}.`);
    }
    if (!needsConditions) return true;
    // Only a key that is taken shows whether the condition is honoured. A probe is written only if it can be removed.
    const isTaken = async (name: string, content: Buffer): Promise<void> => {
      if ((await this.send(name, content, IF_FREE, [200, 412])) === 200) throw ignoresConditions(this);
    };
    if (existing && kept) await isTaken(existing, kept);
    else if (await remove())
      await this.put(key, Buffer.from("?"))
        .then(() => isTaken(key, Buffer.from("?")))
        .finally(remove);
    return true;
  }

  async *list(folder: string, after = "", deep = false): AsyncGenerator<Listed> {
    for await (const entry of this.entries(folder, after, deep))
      if ("key" in entry) yield { key: entry.key, version: entry.version, modifiedAt: entry.modifiedAt };
  }

  /** The objects whose keys begin with `start`. Without `deep`, a folder stands for all that is below it. */
  async *entries(start: string, after: string, deep: boolean): AsyncGenerator<SizedObject | { folder: string }> {
    const { bucket, prefix } = this;
    for (let token = "", more = true; more; ) {
      const page = await this.session.send((client) =>
        client.listObjectsV2Query(bucket, prefix + start, token, deep ? "" : "/", 1000, after && prefix + after),
      );
      for (const { name, etag, size, lastModified, prefix: folder } of page.objects) {
        const modifiedAt = lastModified?.getTime();
        if (name) yield { key: name.slice(prefix.length), version: etag, size: Number(size), modifiedAt };
        else if (folder) yield { folder: folder.slice(prefix.length) };
      }
      [token, more] = [page.nextContinuationToken, page.isTruncated];
    }
  }

  get(key: string): Promise<Buffer | undefined> {
    return this.session
      .send((client) => client.getObject(this.bucket, this.prefix + key).then(buffer), true)
      .catch(unlessMissing);
  }

  async file(key: string): Promise<ByteSource | undefined> {
    const object = await this.head(key);
    return object && this.bytesOf(object);
  }

  async head(key: string): Promise<SizedObject | undefined> {
    const target = { bucketName: this.bucket, objectName: this.prefix + key };
    const head = await this.session
      .send((client) => client.makeRequestAsyncOmit({ ...target, method: "HEAD" }), true)
      .catch(unlessMissing);
    const version = head?.headers.etag?.replaceAll('"', "") ?? "";
    return head && { key, version, size: Number(head.headers["content-length"]) };
  }

  /** `attempt` runs each request, and may repeat it. */
  bytesOf(
    { key, version, size: byteLength }: SizedObject,
    attempt = (read: () => Promise<ArrayBuffer>): Promise<ArrayBuffer> => read(),
  ): ByteSource {
    const target = { bucketName: this.bucket, objectName: this.prefix + key };
    const readRange = async (client: Client, start: number, end = byteLength): Promise<ArrayBuffer> => {
      if (start >= end) return new ArrayBuffer(0);
      // The object may be replaced between two ranges.
      const headers = { range: `bytes=${start}-${end - 1}`, "if-match": version ? `"${version}"` : "*" };
      const answer = await client.makeRequestAsync({ ...target, method: "GET", headers }, "", [206]);
      return new Uint8Array(await buffer(answer)).buffer;
    };
    const slice: ByteSource["slice"] = (start, end) =>
      attempt(() => this.session.send((client) => readRange(client, start, end)));
    // By ranges, because one long response would time out under a slow reader.
    async function* stream(signal?: AbortSignal): AsyncGenerator<Buffer> {
      for (let start = 0, length = RANGE_BYTES.first; start < byteLength; length = RANGE_BYTES.most) {
        signal?.throwIfAborted();
        yield Buffer.from(await slice(start, Math.min(start + length, byteLength)));
        start += length;
      }
    }
    return { byteLength, slice, stream };
  }

  async put(key: string, content: Buffer | { path: string }): Promise<void> {
    await this.send(key, content, {}, [200]);
  }

  create(key: string, given: Bytes): Promise<boolean> {
    const isSmall = Array.isArray(given) && given.reduce((sum, { length }) => sum + length, 0) <= JOINED_BYTES;
    const content = isSmall ? Buffer.concat(given) : given;
    const write = async (): Promise<boolean> => (await this.send(key, content, IF_FREE, [200, 412])) === 200;
    return settleCreate(this, key, content, write);
  }

  remove(key: string): Promise<void> {
    return this.session.send((client) => client.removeObject(this.bucket, this.prefix + key));
  }

  close(): void {
    this.session.close();
  }

  /** Always one request: minio leaves a condition off a multipart upload, and joins another writer's unfinished one. */
  private send(key: string, content: Bytes | { path: string }, given: object, codes: number[]): Promise<number> {
    return this.session.send(async (client) => {
      const read = (): Readable =>
        "path" in content ? createReadStream(content.path) : Readable.from([content].flat());
      let length = 0;
      // Over TLS the body is not signed, so a checksum guards it.
      const digest = createHash(client.enableSHA256 ? "sha256" : "md5");
      for await (const chunk of read()) {
        digest.update(chunk);
        length += chunk.length;
      }
      const headers = {
        "content-length": length,
        "content-type": CONTENT_TYPES[key.replace(/.*\./, "")] ?? "application/octet-stream",
        ...(!client.enableSHA256 && { "content-md5": digest.digest("base64") }),
        ...given,
      };
      const request = { method: "PUT", bucketName: this.bucket, objectName: this.prefix + key, headers };
      const body = Buffer.isBuffer(content) ? content : read();
      try {
        const signed = client.enableSHA256 ? digest.digest("hex") : "";
        const answer = await client.makeRequestStreamAsync(request, body, signed, codes, "");
        await buffer(answer);
        return answer.statusCode ?? 0;
      } finally {
        if (!Buffer.isBuffer(body)) body.destroy();
      }
    });
  }
}
