// Users, policies and temporary keys on a MinIO that was started here, through its admin API and its STS.

import { createCipheriv, pbkdf2Sync, randomBytes, randomUUID } from "node:crypto";
import { awsSigV4 } from "../src/http/auth/aws-sigv4.js";
import type { HttpRequest } from "../src/http/exchange.js";

export interface Keys {
  access_key: string;
  secret_key: string;
  session_token?: string;
}

export class MinioAdmin {
  constructor(
    private readonly origin: string,
    private readonly root: Keys,
  ) {}

  /** A new user, who may do what the policy's statements allow. */
  async addUser(statements: object[]): Promise<Keys> {
    const [name, secretKey] = [`u${randomUUID().slice(0, 13)}`, randomBytes(15).toString("hex")];
    const user = sealed(JSON.stringify({ secretKey, status: "enabled" }), this.root.secret_key);
    const policy = JSON.stringify({ Version: "2012-10-17", Statement: statements });
    await this.admin("PUT", `add-canned-policy?name=${name}`, policy);
    await this.admin("PUT", `add-user?accessKey=${name}`, user);
    await this.admin("PUT", `set-user-or-group-policy?policyName=${name}&userOrGroup=${name}&isGroup=false`);
    return { access_key: name, secret_key: secretKey };
  }

  /** The user's temporary keys stop working too. */
  async removeUser({ access_key }: Keys): Promise<void> {
    await this.admin("DELETE", `remove-user?accessKey=${access_key}`);
    await this.admin("DELETE", `remove-canned-policy?name=${access_key}`);
  }

  async temporaryKeys(user: Keys): Promise<Required<Keys>> {
    const xml = await this.send("sts", user, "POST", "/", "Action=AssumeRole&Version=2011-06-15&DurationSeconds=900");
    const field = (name: string): string => new RegExp(`<${name}>([^<]*)<`).exec(xml)?.[1] ?? "";
    return {
      access_key: field("AccessKeyId"),
      secret_key: field("SecretAccessKey"),
      session_token: field("SessionToken"),
    };
  }

  private admin(method: string, path: string, body: string | Buffer = ""): Promise<string> {
    return this.send("s3", this.root, method, `/minio/admin/v3/${path}`, body);
  }

  private async send(
    service: string,
    keys: Keys,
    method: string,
    path: string,
    body: string | Buffer,
  ): Promise<string> {
    const { origin } = this;
    const headers = { "content-type": service === "sts" ? "application/x-www-form-urlencoded" : "application/json" };
    const signer = awsSigV4({ type: "aws_sigv4", service, region: "us-east-1", ...keys });
    const signed = await signer.sign({ method, origin, path, headers, body } as unknown as HttpRequest);
    const answer = await fetch(origin + signed.path, {
      method,
      headers: signed.headers as Record<string, string>,
      body,
    });
    const text = await answer.text();
    if (!answer.ok) throw new Error(`${method} ${path}: HTTP ${answer.status} ${text}`);
    return text;
  }
}

/** The least policy of docs/operating/s3.md, for these prefixes. */
export function leastPolicy(bucket: string, ...prefixes: string[]): object[] {
  return [
    {
      Effect: "Allow",
      Action: ["s3:ListBucket"],
      Resource: [`arn:aws:s3:::${bucket}`],
      Condition: { StringLike: { "s3:prefix": prefixes.map((prefix) => `${prefix}/*`) } },
    },
    {
      Effect: "Allow",
      Action: ["s3:GetObject", "s3:PutObject"],
      Resource: prefixes.map((prefix) => `arn:aws:s3:::${bucket}/${prefix}/*`),
    },
  ];
}

/** The admin API takes a secret only in this form: a salt, the cipher's number, a nonce, and one last block of AES-GCM. */
function sealed(text: string, password: string): Buffer {
  const [salt, nonce] = [randomBytes(32), randomBytes(8)];
  const key = pbkdf2Sync(password, salt, 8192, 32, "sha256");
  const seal = (sequence: number, content: string, context: Buffer): Buffer => {
    const cipher = createCipheriv("aes-256-gcm", key, Buffer.from([...nonce, sequence, 0, 0, 0])).setAAD(context);
    return Buffer.concat([cipher.update(content), cipher.final(), cipher.getAuthTag()]);
  };
  const block = seal(1, text, Buffer.from([0x80, ...seal(0, "", Buffer.alloc(0))]));
  return Buffer.concat([salt, Buffer.from([2]), nonce, block]);
}
