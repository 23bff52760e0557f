// Reads a call from each line of its input, and prints the result on a line.

import { createInterface } from "node:readline";
import { drive } from "./driver.js";

for await (const line of createInterface({ input: process.stdin })) {
  console.log(JSON.stringify(await drive(JSON.parse(line))));
}
