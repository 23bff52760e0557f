// Reads which release this installation may have.

import { asObject, type Document, isInteger, optionalText, optionalTime, text } from "./document.js";
import { demand } from "./errors.js";

/** The server's answer to an update check. It is not signed. */
export interface Update {
  /** The newest release that fits the license and this system. It may be the one that is installed. */
  release: Release | null;
  /** Whether the release is newer than the `version` setting; null without either. */
  isNewer: boolean | null;
  /** Good for 24 hours. Null if there is no release, or a `refusal`. */
  downloadUrl: string | null;
  /** Why there is no download, such as `NOT_ACTIVATED` or `UPDATES_ENDED`. */
  refusal: string | null;
  /** The highest version of all, which the license may not cover. */
  latestVersion: string | null;
  updatesUntil: Date | null;
}

/** A release, and its file for this system. */
export interface Release {
  version: string;
  channel: string | null;
  changelog: string;
  sizeBytes: number;
  sha256: string;
  fileName: string | null;
  /** The vendor's own signature of the file, if one was published. */
  signature: string | null;
}

export function readUpdate(answer: Document): Update {
  return {
    release: answer.release === null ? null : readRelease(asObject(answer.release), asObject(answer.file)),
    isNewer: typeof answer.is_newer === "boolean" ? answer.is_newer : null,
    downloadUrl: optionalText(answer.download_url),
    refusal: optionalText(answer.refusal),
    latestVersion: optionalText(answer.latest_version),
    updatesUntil: optionalTime(answer.updates_until),
  };
}

function readRelease(release: Document, file: Document): Release {
  demand(isInteger(release.size_bytes), "MALFORMED");
  return {
    version: text(release.version),
    channel: optionalText(release.channel),
    changelog: text(release.changelog),
    sizeBytes: release.size_bytes,
    sha256: text(release.sha256),
    fileName: optionalText(file.name),
    signature: optionalText(file.signature),
  };
}
