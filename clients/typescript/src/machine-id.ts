// Reads the system's machine id, in the same form as the Rust and Python clients.

import { execFile } from "node:child_process";
import { readFile } from "node:fs/promises";
import { join } from "node:path";

const PROGRAM_TIMEOUT_MS = 10_000;

export async function systemId(): Promise<string | undefined> {
  if (process.platform === "darwin") {
    const listing = await output("/usr/sbin/ioreg", ["-rd1", "-c", "IOPlatformExpertDevice"]);
    return idAfter('"IOPlatformUUID"', listing);
  }
  if (process.platform === "win32") {
    const reg = join(process.env.SystemRoot ?? "C:\\Windows", "System32", "reg.exe");
    // A 32-bit program would otherwise see a registry without the value.
    const query = ["query", "HKLM\\SOFTWARE\\Microsoft\\Cryptography", "/v", "MachineGuid", "/reg:64"];
    return idAfter("MachineGuid", await output(reg, query));
  }
  for (const path of ["/etc/machine-id", "/var/lib/dbus/machine-id"]) {
    const id = wellFormed((await readFile(path, "utf8").catch(() => "")).trim());
    if (id) return id;
  }
  return undefined;
}

export function idAfter(label: string, listing: string): string | undefined {
  const line = listing.split("\n").find((candidate) => candidate.includes(label)) ?? "";
  return wellFormed((line.trim().split(/\s+/).pop() ?? "").replaceAll('"', ""));
}

/** Rejects the empty or `uninitialized` id that system images ship with, which all copies share. */
export function wellFormed(id: string): string | undefined {
  const digits = id.replaceAll("-", "").toLowerCase();
  return /^[0-9a-f]{32}$/.test(digits) ? digits : undefined;
}

/** A program that fails prints no id, which the caller reports. */
function output(program: string, parameters: string[]): Promise<string> {
  const options = { timeout: PROGRAM_TIMEOUT_MS, windowsHide: true };
  return new Promise((resolve) => execFile(program, parameters, options, (_, stdout) => resolve(stdout)));
}
