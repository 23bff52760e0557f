import { isObject } from "./document.js";

/** The text that is signed: that of Python's `json.dumps(payload, sort_keys=True)`. */
export function canonical(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(canonical).join(", ")}]`;
  if (isObject(value)) {
    const fields = Object.entries(value).sort(([left], [right]) => byCodePoint(left, right));
    return `{${fields.map(([name, field]) => `${canonical(name)}: ${canonical(field)}`).join(", ")}}`;
  }
  const escaped = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value).replace(/[\u007f-\uffff]/g, escaped);
}

/** JavaScript's own order is by UTF-16 unit, which puts an emoji before U+FFFF. */
function byCodePoint(left: string, right: string): number {
  let index = 0;
  while (index < left.length && left[index] === right[index]) index++;
  return (left.codePointAt(index) ?? -1) - (right.codePointAt(index) ?? -1);
}
