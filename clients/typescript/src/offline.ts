// The files with which a machine that has no network takes and returns a seat.

import type { Cache } from "./cache.js";
import { randomHex, sha256Hex } from "./crypto.js";
import { asObject, type Document, isInteger, parse } from "./document.js";
import { Invalid } from "./errors.js";
import type { Token } from "./license.js";
import { readRefusal } from "./server.js";
import { Timeline, TOLERANCE } from "./timeline.js";

const STAGES = ["requested", "answered", "returned"] as const;
type Stage = (typeof STAGES)[number];

/** What the device remembers of its request files. */
export class Request {
  private constructor(
    /** A request shows only its hash. A return shows it, which proves that the device gave up the seat. */
    readonly secret: string,
    readonly nonce: string,
    /** The local clock when the secret was made. */
    private readonly requestedAt: number,
    private readonly stage: Stage,
  ) {}

  static async start(cache: Cache, now: number): Promise<Request> {
    const secret = randomHex(32);
    const request = new Request(secret, await sha256Hex(secret), now, "requested");
    await request.#save("requested", cache);
    return request;
  }

  static async load(cache: Cache): Promise<Request | null> {
    const { secret, requested_at: requestedAt, stage: stored } = await cache.document("offline");
    const stage = STAGES.find((known) => known === stored);
    if (typeof secret !== "string" || !isInteger(requestedAt) || !stage) return null;
    return new Request(secret, await sha256Hex(secret), requestedAt, stage);
  }

  static async open(cache: Cache): Promise<Request | null> {
    const request = await Request.load(cache);
    return request?.stage === "returned" ? null : request;
  }

  isAnsweredBy(token: Document): boolean {
    return token.nonce === this.nonce;
  }

  /** Keeps the secret, so that a return file that was lost can be written again. */
  retire(cache: Cache): Promise<void> {
    return this.#save("returned", cache);
  }

  /** Only a secret's first answer may turn the time back. Otherwise an old answer could be accepted for ever. */
  async timelineForAnswer(token: Token, now: number, cache: Cache): Promise<Timeline> {
    const { issuedAt } = token;
    if (this.stage === "requested") {
      // A clock that is right shows the time of issue between the request and now.
      const isRight = this.requestedAt - TOLERANCE <= issuedAt && issuedAt <= now;
      await Timeline.atContact(issuedAt, isRight ? issuedAt : now).save(cache);
      await this.#save("answered", cache);
    }
    const timeline = (await Timeline.load(cache)).advance(now, token);
    return timeline.seen < issuedAt ? Timeline.atContact(issuedAt, now) : timeline;
  }

  #save(stage: Stage, cache: Cache): Promise<void> {
    return cache.write("offline", { secret: this.secret, requested_at: this.requestedAt, stage });
  }
}

/** The token in an answer file. */
export function signedAnswer(text: string): Document {
  const file = parse(text);
  if ("license_token" in file) return asObject(file.license_token);
  throw readRefusal(file) ?? new Invalid("kind" in file || "signature" in file ? "WRONG_KIND" : "MALFORMED");
}
