// Reads untrusted JSON.

import { demand } from "./errors.js";

export const DOCUMENT_BYTES_MAX = 1024 * 1024;
const TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/;

export type Document = Record<string, unknown>;

/** Gives an empty document unless the text is a JSON object within the size limit. */
export function parse(text: string): Document {
  try {
    // Some editors save a byte order mark first.
    return text.length <= DOCUMENT_BYTES_MAX ? asObject(JSON.parse(text.replace(/^\ufeff/, ""))) : {};
  } catch {
    return {};
  }
}

export function isObject(value: unknown): value is Document {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

export function asObject(value: unknown): Document {
  return isObject(value) ? value : {};
}

export function text(value: unknown): string {
  demand(typeof value === "string", "MALFORMED");
  return value;
}

export function optionalText(value: unknown): string | null {
  return value === undefined || value === null ? null : text(value);
}

export function optionalTime(value: unknown): Date | null {
  const written = optionalText(value);
  if (written === null) return null;
  const time = new Date(written);
  demand(TIME.test(written) && !Number.isNaN(time.getTime()), "MALFORMED");
  return time;
}

export function isInteger(value: unknown): value is number {
  return Number.isSafeInteger(value);
}

export function unixSeconds(milliseconds: number): number {
  return Math.floor(milliseconds / 1000);
}
