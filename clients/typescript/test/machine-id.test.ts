import assert from "node:assert/strict";
import { test } from "node:test";
import { idAfter, wellFormed } from "../src/machine-id.js";

test("each system's id is read", () => {
  const id = "0a1b2c3d00004000800000000000abcd";
  const ioreg = '{\n  "model" = <"Mac">\n  "IOPlatformUUID" = "0A1B2C3D-0000-4000-8000-00000000ABCD"\n}';
  assert.equal(idAfter('"IOPlatformUUID"', ioreg), id);
  const reg = "\r\nHKEY_LOCAL_MACHINE\r\n  MachineGuid  REG_SZ  0a1b2c3d-0000-4000-8000-00000000abcd\r\n";
  assert.equal(idAfter("MachineGuid", reg), id);
  assert.deepEqual([wellFormed(""), wellFormed("uninitialized")], [undefined, undefined]);
});
