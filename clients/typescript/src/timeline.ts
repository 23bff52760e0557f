// Estimates the server's time from a local clock that may be wrong, and never lets that estimate run backwards.
//
// All times are in Unix seconds.

import type { Cache } from "./cache.js";
import { isInteger } from "./document.js";
import { demand } from "./errors.js";
import type { Token } from "./license.js";

/** How far the clock may go back at no cost, since clocks drift and are then corrected. */
const TOLERANCE = 5 * 60;
/** Stands for the time that passed unseen while the clock was set back. */
const SETBACK_COST = 60 * 60;
/** A time this far past a token's end is taken for a fault of the clock, and is not remembered. */
const HORIZON = 2 * 365 * 24 * 60 * 60;

export class Timeline {
  constructor(
    /** The latest estimate of the server's time. */
    readonly seen: number,
    /** The server's time minus the local one, at the last contact. */
    private readonly offset = 0,
    /** How far the clock has been set back since. */
    private readonly shift = 0,
    private readonly setbacks = 0,
  ) {}

  static atContact(server: number, local: number): Timeline {
    return new Timeline(server, server - local);
  }

  static async load(cache: Cache): Promise<Timeline> {
    const timeline = await Timeline.#find(cache);
    demand(timeline !== null, "MALFORMED");
    return timeline;
  }

  /** Version 0.1 of the other clients wrote only the time seen, and took the clock to be right. */
  static async #find(cache: Cache): Promise<Timeline | null> {
    const seen = (await cache.read("seen")) ?? "";
    if (!/^\d{1,12}$/.test(seen)) return null;
    const { offset, shift, setbacks } = await cache.document("clock");
    return new Timeline(Number(seen), ...[offset, shift, setbacks].map((n) => (isInteger(n) ? n : 0)));
  }

  async save(cache: Cache): Promise<void> {
    await cache.write("clock", { offset: this.offset, shift: this.shift, setbacks: this.setbacks });
    await cache.write("seen", this.seen);
  }

  notBefore(time: number): Timeline {
    return new Timeline(Math.max(this.seen, time), this.offset, this.shift, this.setbacks);
  }

  /** Takes a reading of the local clock. */
  advance(local: number, token: Token): Timeline {
    const estimate = (timeline: Timeline): number => local + timeline.offset + timeline.shift;
    // The clock may have been corrected, or put as it was at the last contact, or left alone.
    const possible = [new Timeline(this.seen), new Timeline(this.seen, this.offset), this]
      .filter((timeline) => estimate(timeline) >= this.seen - TOLERANCE)
      .sort((left, right) => estimate(left) - estimate(right));
    const [earliest] = possible;
    // A clock that is ahead and goes back a little has not been corrected.
    if (earliest && (possible.includes(this) || estimate(earliest) < token.validUntil)) {
      return earliest.notBefore(estimate(earliest));
    }
    return new Timeline(this.seen, this.offset, this.seen - local - this.offset, this.setbacks + 1);
  }

  /** Saves the time before checking the token's end, so that setting the clock back cannot revive it. */
  async requireRunning(token: Token, cache: Cache): Promise<void> {
    const isSaved = JSON.stringify(await Timeline.#find(cache)) === JSON.stringify(this);
    if (this.seen <= token.validUntil + HORIZON && !isSaved) await this.save(cache);
    const isRunning = this.seen + Math.max(this.setbacks, 0) * SETBACK_COST < token.validUntil;
    demand(isRunning, this.setbacks > 0 ? "CLOCK_SET_BACK" : "EXPIRED");
  }
}
