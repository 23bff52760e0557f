//! Headless Chromium, driven over WebDriver. It can resolve no host name, so it reaches nothing but loopback.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Child;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::client::Client;
use super::json::Fields;
use super::node::Node;
use super::program::clean_command;
use super::visitor::Visitor;
use super::wait::wait_until;

const ENTER: &str = "\u{e007}";
const TAB: &str = "\u{e004}";
const DRIVER_STARTS_MAX: u32 = 5;
const TAB_STOPS_MAX: u32 = 200;

#[derive(Clone, Copy, PartialEq)]
pub enum Device {
    Desktop,
    /// A desktop on which only keys are pressed.
    Keyboard,
    /// 390 pixels wide.
    Phone,
}

pub struct Browser {
    session: Client,
    site: String,
    device: Device,
    _driver: Driver,
    _home: TempDir,
}

struct Driver(Child);

impl Driver {
    /// chromedriver needs the same port for IPv6 and IPv4. It exits if the one that it drew is taken for the other.
    async fn start(home: &Path) -> (Driver, String) {
        let log = home.join("driver.log");
        let read_log = || std::fs::read_to_string(&log).unwrap();
        let port = || Some(read_log().split_once("successfully on port ")?.1.split_once('.')?.0.to_owned());
        for _ in 0..DRIVER_STARTS_MAX {
            let (mut command, output) = (clean_command("chromedriver"), std::fs::File::create(&log).unwrap());
            command.arg("--port=0").env("HOME", home).env("TMPDIR", home).process_group(0);
            command.stdout(output.try_clone().unwrap()).stderr(output);
            let driver = Driver(command.spawn().expect("this test needs chromedriver"));
            wait_until("chromedriver listens or exits", async || {
                port().is_some() || read_log().contains("Exiting")
            })
            .await;
            if let Some(port) = port() {
                return (driver, port);
            }
        }
        panic!("chromedriver does not start: {}", read_log());
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        killpg(Pid::from_raw(self.0.id().cast_signed()), Signal::SIGKILL).ok();
        self.0.wait().ok();
    }
}

impl Browser {
    pub async fn open(node: &Node) -> Browser {
        Browser::open_on(Device::Desktop, node).await
    }

    pub async fn open_on(device: Device, node: &Node) -> Browser {
        let home = TempDir::new().unwrap();
        let (driver, port) = Driver::start(home.path()).await;

        let arguments = [
            "--headless=new",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--lang=en-US",
            "--window-size=1280,1000",
        ];
        let mut options = json!({"args": arguments});
        if device == Device::Phone {
            options["mobileEmulation"] =
                json!({"deviceMetrics": {"width": 390, "height": 844, "pixelRatio": 1, "touch": false}});
        }
        let capabilities = json!({"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "ALL"}});
        let root = Client::new(&format!("http://127.0.0.1:{port}"));
        let opened =
            root.post("/session", json!({"capabilities": {"alwaysMatch": capabilities}})).await.expect(200);
        let session = root.under(&format!("/session/{}", opened["value"].text("sessionId")));
        Browser { session, site: format!("http://{}", node.address()), device, _driver: driver, _home: home }
    }

    pub async fn visit(&self, path: &str) {
        self.command("/url", json!({"url": format!("{}{path}", self.site)})).await;
    }

    /// The page's visible text.
    pub async fn text(&self) -> String {
        self.evaluate("document.body.innerText").await.as_str().unwrap().to_owned()
    }

    pub async fn evaluate(&self, expression: &str) -> Value {
        self.command("/execute/sync", json!({"script": format!("return {expression}"), "args": []})).await
    }

    /// Follows the first link or button that has this text or label.
    pub async fn click(&self, name: &str) {
        let named = format!("normalize-space()='{name}' or @aria-label='{name}' or h2='{name}'");
        let element = self.find(&format!("(//a | //button)[{named}]")).await;
        match self.device {
            Device::Keyboard => {
                self.tab_to(&element).await;
                self.navigate_by(self.press(ENTER)).await;
            }
            _ => self.navigate_by(self.command(&format!("{element}/click"), json!({}))).await,
        }
    }

    /// Takes on a visitor's session. A page of the node must be open.
    pub async fn adopt(&self, visitor: &Visitor) {
        let (name, value) = visitor.cookie.split_once('=').unwrap();
        self.command("/cookie", json!({"cookie": {"name": name, "value": value, "path": "/"}})).await;
    }

    /// Goes back, as the browser's button does.
    pub async fn go_back(&self) {
        self.command("/back", json!({})).await;
    }

    pub async fn reload(&self) {
        self.navigate_by(self.command("/refresh", json!({}))).await;
    }

    /// Chooses the option that starts with `text`.
    pub async fn choose(&self, label: &str, text: &str) {
        let field = self.field(label).await;
        self.command(&format!("{field}/value"), json!({"text": text})).await;
    }

    async fn field(&self, label: &str) -> String {
        let label = format!(r#"//label[normalize-space(text())="{label}"]"#);
        let field = self.find(&format!("//*[@id={label}/@for] | {label}/input")).await;
        if self.device == Device::Keyboard {
            self.tab_to(&field).await;
        }
        field
    }

    async fn tab_to(&self, element: &str) {
        for _ in 0..TAB_STOPS_MAX {
            if self.focused().await == element {
                return;
            }
            self.press(TAB).await;
        }
        panic!("the Tab key does not reach it:\n{}", self.text().await);
    }

    async fn press(&self, key: &str) -> Value {
        let strokes = ["keyDown", "keyUp"].map(|stroke| json!({"type": stroke, "value": key}));
        self.command("/actions", json!({"actions": [{"type": "key", "id": "keys", "actions": strokes}]}))
            .await
    }

    async fn focused(&self) -> String {
        element_path(&self.session.get("/element/active").await.expect(200)["value"])
    }

    /// Replaces what is in the field that has this label. A date is typed as MMDDYYYY.
    pub async fn fill(&self, label: &str, text: &str) {
        let field = self.field(label).await;
        self.command(&format!("{field}/clear"), json!({})).await;
        self.command(&format!("{field}/value"), json!({"text": text})).await;
    }

    /// Types into whatever has the focus, and presses Enter.
    pub async fn answer(&self, text: &str) {
        wait_until("a field has the focus", async || {
            self.evaluate("document.activeElement.tagName").await == "INPUT"
        })
        .await;
        let field = self.focused().await;
        self.command(&format!("{field}/clear"), json!({})).await;
        self.navigate_by(self.command(&format!("{field}/value"), json!({"text": format!("{text}{ENTER}")})))
            .await;
    }

    pub async fn assert_shows(&self, words: &str) {
        let text = self.text().await;
        assert!(text.contains(words), "{words:?} is not on the page:\n{text}");
    }

    /// Returns once `action` has led to another page.
    async fn navigate_by(&self, action: impl Future<Output = Value>) {
        self.evaluate("window.isOld = true").await;
        action.await;
        let script =
            json!({"script": "return !window.isOld && document.readyState == 'complete'", "args": []});
        let has_arrived = async || {
            let answer = self.session.post("/execute/sync", script.clone()).await;
            answer.status == 200 && answer.expect(200)["value"] == true
        };
        wait_until("the next page has loaded", has_arrived).await;
    }

    async fn find(&self, xpath: &str) -> String {
        let found = self.session.post("/element", json!({"using": "xpath", "value": xpath})).await;
        assert_eq!(found.status, 200, "{xpath} is not on the page:\n{}", self.text().await);
        element_path(&found.expect(200)["value"])
    }

    pub(super) async fn command(&self, path: &str, body: Value) -> Value {
        self.session.post(path, body).await.expect(200)["value"].take()
    }
}

fn element_path(reference: &Value) -> String {
    format!("/element/{}", reference.text("element-6066-11e4-a52e-4f735466cecf"))
}
