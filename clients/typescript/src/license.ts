// Reads signed tokens and license files.

import { asObject, type Document, isInteger, optionalTime, parse, text, unixSeconds } from "./document.js";
import { demand } from "./errors.js";
import type { PinnedKeys } from "./keys.js";

const DAY_MS = 24 * 60 * 60 * 1000;
const PASTED_SPACE = /^[\s\u200b-\u200f\u202a-\u202e\u2060]+|[\s\u200b-\u200f\u202a-\u202e\u2060]+$/g;

/** What the server signed. */
export class License {
  readonly tier: string;
  readonly features: readonly string[];
  /** Why the cached token was used, if it was. */
  offline: string | null = null;
  /** Why a fresh token was not cached, in which case the product may not run offline. */
  cacheError: string | null = null;

  constructor(
    /** Every signed field. */
    readonly claims: Readonly<Document>,
    /** When the license ends; null for a lifetime license. */
    readonly expiresAt: Date | null,
    /** When this token or file stops being valid; null only for a lifetime license's file. */
    readonly validUntil: Date | null,
  ) {
    demand(Array.isArray(claims.features), "MALFORMED");
    this.tier = text(claims.tier);
    this.features = claims.features.map(text);
  }

  has(feature: string): boolean {
    return this.features.includes(feature);
  }
}

/** Its times are in Unix seconds. */
export interface Token {
  license: License;
  issuedAt: number;
  validUntil: number;
}

/** Checks that a pinned key signed a token or file, and that it is for this product and device. */
export class Verifier {
  constructor(
    private readonly keys: PinnedKeys,
    private readonly brand: string,
    private readonly product: string,
    readonly hardwareId: string,
  ) {}

  /** Checks everything except expiry, which the caller judges. */
  async token({ signature, ...claims }: Document, key: string): Promise<Token> {
    await this.#verify(claims, signature, "device_token");
    demand(claims.hardware_id === this.hardwareId, "WRONG_DEVICE");
    demand(namesKey(claims, key), "WRONG_KEY");
    const [issuedAt, validUntil] = [optionalTime(claims.issued_at), optionalTime(claims.valid_until)];
    demand(issuedAt !== null && validUntil !== null, "MALFORMED");
    return {
      license: new License(claims, optionalTime(claims.expires_at), validUntil),
      issuedAt: unixSeconds(issuedAt.getTime()),
      validUntil: unixSeconds(validUntil.getTime()),
    };
  }

  /** Reads only the signed part of a license file. The rest is unsigned, and only for display. */
  async file(content: string, nowMs: number): Promise<License> {
    const { payload, signature } = asObject(parse(content).signature);
    const claims = asObject(payload);
    await this.#verify(claims, signature, "license_file");
    demand(claims.is_active === true, "INACTIVE");
    const [expiresAt, graceDays] = [optionalTime(claims.expiry_date), claims.grace_days ?? 0];
    demand(isInteger(graceDays), "MALFORMED");
    const validUntil = expiresAt && new Date(expiresAt.getTime() + graceDays * DAY_MS);
    const license = new License(claims, expiresAt, validUntil);
    demand(validUntil === null || nowMs < validUntil.getTime(), "EXPIRED");
    return license;
  }

  async #verify(claims: Document, signature: unknown, kind: string): Promise<void> {
    await this.keys.verify(claims, signature);
    demand(claims.kind === kind, "WRONG_KIND");
    demand(claims.brand === this.brand, "WRONG_BRAND");
    // A file that was downloaded for no product in particular names the base of the license's edition.
    demand(claims.product_slug === this.product || claims.edition === this.product, "WRONG_PRODUCT");
  }
}

/** Whether the token is for this key. Like the server, it ignores case and surrounding space. */
export function namesKey({ license_key: signed }: Document, key: string): boolean {
  const fold = (letters: string): string => letters.replace(/[A-Z]/g, (letter) => letter.toLowerCase());
  return typeof signed === "string" && fold(signed) === fold(trimKey(key));
}

/** Removes the space, visible or not, that pasting leaves around a key. */
export function trimKey(key: string): string {
  return key.replace(PASTED_SPACE, "");
}
