import type { Store } from "./cache.js";

export interface Settings {
  /** The server's root, without `/api/v1`. */
  url: string;
  /** The brand's slug. */
  brand: string;
  /** The product's slug. */
  product: string;
  /** `/.well-known/license-keys.json`, as text or parsed, or one or more public keys in PEM. */
  publicKeys: string | object;
  /** For a product that sets `require_api_key`. Ship only a key whose scope is `product`. */
  apiKey?: string | undefined;
  /** A member's login token, used to activate a product that sets `require_member`. Needs `version`. */
  bearerToken?: string | undefined;
  /** The product's version, which the server compares with the license's `allowed_versions`. */
  version?: string | undefined;
  /** Replaces the system's machine id, or a browser's random one. It is hashed in the same way. */
  machineId?: string | undefined;
  /** Up to 16 named hashes of the device's parts, by which the server knows it under another machine id. */
  components?: Readonly<Record<string, string>> | undefined;
  /** The system that updates are for; by default this one, and none in a browser. */
  platform?: string | undefined;
  /** The processor that updates are for; by default this one, and none in a browser. */
  arch?: string | undefined;
  /** The ending of the file that updates should be, such as `deb`, where a platform has several. */
  updateFormat?: string | undefined;
  /** Replaces the cache's folder, or a browser's `localStorage`. */
  store?: Store | undefined;
  /** The time limit for each request as a whole; 10,000 by default. */
  timeoutMs?: number | undefined;
  /** Replaces the global `fetch`, as with Electron's `net.fetch`, which uses the system's proxy. */
  fetch?: ((url: string, request: RequestInit) => Promise<Response>) | undefined;
  /** Gives Unix time in milliseconds; for tests. */
  clock?: (() => number) | undefined;
}
