// The files with which a machine that has no network takes and returns a seat.

import type { Cache } from "./cache.js";
import { randomHex, sha256Hex } from "./crypto.js";
import { asObject, type Document, isInteger, parse } from "./document.js";
import { Invalid } from "./errors.js";
import { type Token, trimKey } from "./license.js";
import { readRefusal } from "./server.js";
import { Timeline } from "./timeline.js";

const STAGES = ["requested", "answered", "returned"] as const;
type Stage = (typeof STAGES)[number];

/** What the device remembers of its request files. */
export class Request {
  private constructor(
    /** A request shows only its hash. A return shows it, which proves that the device gave up the seat. */
    readonly secret: string,
    readonly nonce: string,
    /** That of the latest request or return file. */
    readonly licenseKey: string,
    /** The local clock when the secret was made. */
    private readonly requestedAt: number,
    readonly stage: Stage,
    /** The one that this replaced. A request shows it, which proves that the device gave up its answers. */
    readonly previousSecret: string | undefined,
  ) {}

  static async start(key: string, now: number, previous: Request | null): Promise<Request> {
    const secret = randomHex(32);
    return new Request(secret, await sha256Hex(secret), key, now, "requested", previous?.secret);
  }

  static async load(cache: Cache): Promise<Request | null> {
    const {
      secret,
      license_key: key,
      requested_at: requestedAt,
      stage: stored,
      previous_secret: previous,
    } = await cache.document("offline");
    const stage = STAGES.find((known) => known === stored);
    if (typeof secret !== "string" || typeof key !== "string" || !isInteger(requestedAt) || !stage)
      return null;
    const previousSecret = typeof previous === "string" ? previous : undefined;
    return new Request(secret, await sha256Hex(secret), key, requestedAt, stage, previousSecret);
  }

  static async open(cache: Cache): Promise<Request | null> {
    const request = await Request.load(cache);
    return request?.stage === "returned" ? null : request;
  }

  isAnsweredBy(token: Document): boolean {
    return token.nonce === this.nonce;
  }

  withKey(key: string): Request {
    return new Request(
      this.secret,
      this.nonce,
      trimKey(key),
      this.requestedAt,
      this.stage,
      this.previousSecret,
    );
  }

  /** Keeps the secret, so that a return file that was lost can be written again. */
  retire(cache: Cache): Promise<void> {
    return this.save(cache, "returned");
  }

  /** Only a secret's first answer may turn the time back. Otherwise an old answer could be accepted for ever. */
  async timelineForAnswer(token: Token, now: number, cache: Cache): Promise<Timeline> {
    const { issuedAt } = token;
    if (this.stage === "requested") {
      // An answer is no older than its request, however far ahead the clock is.
      const waited = now - this.requestedAt;
      const age = Math.max(0, Math.min(waited, now - issuedAt));
      await Timeline.atContact(issuedAt, now - age).save(cache);
      await this.save(cache, "answered");
    }
    const timeline = (await Timeline.load(cache)).advance(now, token);
    return timeline.seen < issuedAt ? Timeline.atContact(issuedAt, now) : timeline;
  }

  save(cache: Cache, stage: Stage = this.stage): Promise<void> {
    const { secret, licenseKey, requestedAt, previousSecret } = this;
    return cache.write("offline", {
      secret,
      license_key: licenseKey,
      requested_at: requestedAt,
      stage,
      previous_secret: previousSecret,
    });
  }
}

/** The token in an answer file. */
export function signedAnswer(text: string): Document {
  const file = parse(text);
  if ("license_token" in file) return asObject(file.license_token);
  throw readRefusal(file) ?? new Invalid("kind" in file || "signature" in file ? "WRONG_KIND" : "MALFORMED");
}
