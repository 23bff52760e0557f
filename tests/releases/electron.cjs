// Runs the real electron-updater for each app in the first argument, and prints what each downloaded.
// Electron itself is a stand-in: its `net` is Node's `http`, and nothing is installed.

const fs = require("node:fs");
const http = require("node:http");
const Module = require("node:module");
const path = require("node:path");

let app;
const electron = {
  app: {
    isPackaged: true,
    whenReady: async () => {},
    getName: () => "editor",
    getVersion: () => app.version,
    getPath: () => process.resourcesPath,
    once() {},
  },
  net: { request: ({ session, ...options }) => http.request(options) },
  session: { fromPartition: () => ({}) },
  autoUpdater: { on() {}, once() {}, setFeedURL() {} },
};
const load = Module._load;
Module._load = (name, ...rest) => (name === "electron" ? electron : load(name, ...rest));
const updaters = require("electron-updater");

async function update(number) {
  const folder = path.resolve(`app-${number}`);
  fs.mkdirSync(folder);
  fs.writeFileSync(path.join(folder, "app-update.yml"), `updaterCacheDirName: cache-${number}`);
  process.resourcesPath = folder;
  process.env.APPIMAGE = path.join(folder, "app-update.yml");
  process.env.HOME = process.env.LOCALAPPDATA = folder;
  Object.defineProperty(process, "platform", { value: app.platform });
  Object.defineProperty(process, "arch", { value: app.arch });

  const updater = new updaters[app.updater]();
  updater.logger = null;
  updater.autoInstallOnAppQuit = false;
  updater.setFeedURL({ provider: "generic", url: app.url });
  updater.requestHeaders = { Authorization: `Bearer ${app.key}`, "X-Instance-Identifier": app.device };
  if (app.channel) updater.channel = app.channel;
  let file;
  updater.on("update-downloaded", (event) => (file = event.downloadedFile));

  const result = await updater.checkForUpdates();
  if (!result.isUpdateAvailable) return "none";
  await result.downloadPromise;
  return `${result.updateInfo.version} ${fs.readFileSync(file, "utf8")}`;
}

(async () => {
  const outcomes = [];
  for (app of JSON.parse(process.argv[2])) {
    outcomes.push(await update(outcomes.length).catch((error) => `error: ${error.message}`));
  }
  // The updater for macOS leaves a server running for the installer.
  process.stdout.write(JSON.stringify(outcomes), () => process.exit(0));
})();
