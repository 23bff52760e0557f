//! Packs the TypeScript client, and installs it as a vendor would.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;
use tempfile::TempDir;
use tokio::sync::OnceCell;

use super::REPOSITORY;
use crate::harness::{Fields, Run, clean_command};

fn source() -> PathBuf {
    Path::new(REPOSITORY).join("clients/typescript")
}

async fn run(folder: &Path, program: &Path, arguments: &[&str]) -> Run {
    let mut command = clean_command(program);
    command.current_dir(folder).args(arguments).env("npm_config_update_notifier", "false");
    Run::of(command).await
}

async fn pack() -> String {
    let folder = env!("CARGO_TARGET_TMPDIR");
    let arguments = ["pack", "--json", "--silent", "--pack-destination", folder];
    let packed = run(&source(), Path::new("npm"), &arguments).await.expect(0);
    format!("{folder}/{}", packed[0].text("filename"))
}

/// An app outside the checkout that has only this package, and the drivers, compiled against the package's own types.
pub async fn install() -> TempDir {
    static TARBALL: OnceCell<String> = OnceCell::const_new();
    let (tarball, app) = (TARBALL.get_or_init(pack).await, TempDir::new().unwrap());
    let folder = app.path();
    fs::write(folder.join("package.json"), json!({"private": true, "type": "module"}).to_string()).unwrap();
    let arguments =
        ["install", "--offline", "--cache", "npm-cache", "--no-audit", "--no-fund", "--json", tarball];
    let installed = run(folder, Path::new("npm"), &arguments).await.expect(0);
    assert_eq!(installed["added"], 1, "the package has a dependency");

    for name in ["driver.ts", "node-driver.ts"] {
        fs::copy(source().join("test").join(name), folder.join(name)).unwrap();
    }
    let tools = source().join("node_modules");
    let options =
        json!({"strict": true, "module": "nodenext", "types": ["node"], "typeRoots": [tools.join("@types")]});
    fs::write(folder.join("tsconfig.json"), json!({"compilerOptions": options}).to_string()).unwrap();
    run(folder, &tools.join(".bin/tsc"), &[]).await.text();
    app
}

/// Where the installed package sends a bundler that builds for a browser, as a path within the app.
pub async fn browser_entry(app: &Path) -> String {
    let script = "console.log(import.meta.resolve('license-ledger-client'))";
    let arguments = ["--conditions=browser", "--input-type=module", "--eval", script];
    let url = run(app, Path::new("node"), &arguments).await.text();
    url[url.find("/node_modules/").unwrap()..].trim().to_owned()
}
