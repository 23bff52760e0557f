// What both entries export.

export type { Store } from "./cache.js";
export type { Client } from "./client.js";
export { type Flaw, Invalid, LicenseError, Refused, SetupError, Unreachable } from "./errors.js";
export type { License } from "./license.js";
export type { Release, Update } from "./update.js";
