// Makes one call of the installed package for `tests/clients/`, in Node or in a browser.

import { type Client, createClient, type License, LicenseError, type Settings } from "license-ledger-client";

export interface Call {
  call: string;
  /** By their names in Python. */
  settings: Record<string, unknown>;
  /** Unix seconds. */
  now: number;
  key: string;
  file: string;
  code?: string;
  email?: string;
  channel?: string;
}

export async function drive(call: Call): Promise<object> {
  const { timeout = 10, ...given } = call.settings;
  const camel = (name: string): string => name.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase());
  const named = Object.fromEntries(Object.entries(given).map(([name, value]) => [camel(name), value]));
  const settings = { ...named, timeoutMs: Number(timeout) * 1000, clock: () => call.now * 1000 } as Settings;
  try {
    return { outcome: "done", ...(await result(await createClient(settings), call)) };
  } catch (error) {
    if (!(error instanceof LicenseError)) throw error;
    return { outcome: error.code, message: error.message };
  }
}

async function result(client: Client, { call, key, file, code, email, channel }: Call): Promise<object> {
  switch (call) {
    case "hardware_id":
      return { value: client.hardwareId };
    case "activate":
      return shown(await client.activate(key));
    case "check":
      return shown(await client.check(key));
    case "verify_file":
      return shown(await client.verifyFile(file));
    case "accept_offline_answer":
      return shown(await client.acceptOfflineAnswer(key, file));
    case "deactivate":
      return { value: await client.deactivate(key, code) };
    case "start_trial":
      return { value: await client.startTrial(email) };
    case "heartbeat":
      return { value: time(await client.heartbeat(key)) };
    case "offline_request":
      return { file: JSON.parse(await client.offlineRequest(key)) };
    case "offline_return":
      return { file: JSON.parse(await client.offlineReturn(key)) };
    case "check_for_update": {
      const { release, ...update } = await client.checkForUpdate(key, channel);
      return {
        release: release && { ...release, size_bytes: release.sizeBytes, file_name: release.fileName },
        is_newer: update.isNewer,
        download_url: update.downloadUrl,
        refusal: update.refusal,
        latest_version: update.latestVersion,
        updates_until: time(update.updatesUntil),
      };
    }
    default:
      throw new Error(`no call ${call}`);
  }
}

function shown(license: License): object {
  return {
    outcome: license.offline ? "offline" : "licensed",
    tier: license.tier,
    features: license.features,
    has_sync: license.has("sync"),
    is_trial: license.claims.is_trial,
    expires_at: time(license.expiresAt),
    valid_until: time(license.validUntil),
    cache_error: license.cacheError,
  };
}

function time(date: Date | null): string | null {
  return date?.toISOString().replace(/\.\d+/, "") ?? null;
}
