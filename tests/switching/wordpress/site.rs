//! Debian's WordPress on a MariaDB of its own, at `https://blog.example.com`. It can reach only loopback.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{Client, Run, clean_command, wait_until};

const FILES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/wordpress/usr/share/wordpress");
/// A notice from the client's file fails the step.
const START: &str = r#"
set_error_handler(function ($level, $message, $file, $line) {
    if (str_contains($file, 'license-ledger-client')) { fwrite(STDERR, "$message, line $line"); exit(3); }
});
register_shutdown_function(function () { file_put_contents('result.json', json_encode($GLOBALS['result'] ?? null)); });
require 'wp-load.php';
require_once 'wp-admin/includes/admin.php';
require_once 'wp-admin/includes/class-wp-upgrader.php';
require_once 'wp-admin/includes/plugin-install.php';
wp_set_current_user(1);
"#;

pub struct WordPress {
    /// MariaDB, and any web servers.
    processes: Vec<Child>,
    folder: TempDir,
}

impl Drop for WordPress {
    fn drop(&mut self) {
        for process in &mut self.processes {
            process.kill().ok();
            process.wait().ok();
        }
    }
}

impl WordPress {
    pub async fn install() -> WordPress {
        let folder = TempDir::new().unwrap();
        let socket = folder.path().join("mariadb.sock");
        fs::create_dir_all(folder.path().join("data/wordpress")).unwrap();
        let mut server = clean_command("/usr/sbin/mariadbd");
        server.args(["--no-defaults", "--skip-networking", "--skip-grant-tables", "--user=root"]);
        server
            .args(["--innodb-log-file-size=4M", "--innodb-flush-log-at-trx-commit=0"])
            .arg(format!("--datadir={}/data", folder.path().display()))
            .arg(format!("--socket={}", socket.display()));
        let database = server.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let wordpress = WordPress { processes: vec![database], folder };

        let mut copy = clean_command("cp");
        copy.args(["-R", FILES]).arg(wordpress.root());
        Run::of(copy).await.text();
        fs::write(wordpress.root().join("wp-config.php"), include_str!("../wp-config.php")).unwrap();
        wordpress.configure("");
        wait_until("MariaDB listens", async || socket.exists()).await;

        let installing = "define('WP_INSTALLING', true); define('WP_SITEURL', 'https://blog.example.com');";
        let install = "require 'wp-admin/includes/upgrade.php';
            $result = wp_install('Blog', 'admin', 'admin@example.com', false)['user_id'];";
        assert_eq!(wordpress.run_after(installing, install).await, 1);
        wordpress
    }

    /// The folder with `wp-load.php`.
    pub fn root(&self) -> PathBuf {
        self.folder.path().join("site")
    }

    /// Sets the code that begins `wp-config.php`.
    pub fn configure(&self, code: &str) {
        fs::write(self.root().join("test-config.php"), format!("<?php {code}")).unwrap();
    }

    /// Writes a file under `wp-content`.
    pub fn add_content(&self, path: &str, text: &str) {
        let path = self.root().join("wp-content").join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    /// Starts PHP's own web server on loopback, and gives its origin, such as `http://127.0.0.1:40000`.
    pub async fn serve(&mut self) -> String {
        let log = self.folder.path().join(format!("php-{}.log", self.processes.len()));
        let mut php = clean_command("php");
        // The cache would hide changes to files.
        php.current_dir(self.root()).args(["-d", "opcache.enable=0", "-S", "127.0.0.1:0"]);
        self.processes.push(php.stdout(Stdio::null()).stderr(File::create(&log).unwrap()).spawn().unwrap());
        let origin = || Some(fs::read_to_string(&log).ok()?.split_once('(')?.1.split_once(')')?.0.to_owned());
        wait_until("PHP listens", async || origin().is_some()).await;
        origin().unwrap()
    }

    /// Serves the site, and gives a caller of it.
    pub async fn visitor(&mut self) -> Client {
        Client::new(&self.serve().await)
    }

    /// Runs `code` as the administrator, in a request of its own from the command line. Gives `$result`.
    pub async fn run(&self, code: &str) -> Value {
        self.run_after("", code).await
    }

    /// Runs `preamble` before WordPress loads.
    pub async fn run_after(&self, preamble: &str, code: &str) -> Value {
        let request = "$_SERVER['HTTP_HOST'] = 'blog.example.com'; $_SERVER['REQUEST_URI'] = '/';";
        let mut php = clean_command("php");
        php.current_dir(self.root()).args(["-r", &format!("{request}{preamble}{START}{code}")]);
        Run::of(php).await.text();
        serde_json::from_slice(&fs::read(self.root().join("result.json")).unwrap()).unwrap()
    }
}
