//! A node behind nginx, with the manual's configuration and curl as the client.

use std::fs;
use std::io::Cursor;
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;
use tokio::net::TcpListener;

use super::{HOST, block_in_manual, certificate, free_addresses};
use crate::harness::{
    CUSTOMER, Deal, Fields, Ledger, Run, Server, Shop, WEBHOOK, WEBHOOK_SECRET, between, clean_command,
    encode, hidden, seconds_from_now, signature,
};
use crate::switching::zip_of;

/// What a distribution's `nginx.conf` provides, with every path in the test's folder.
const MAIN_CONFIGURATION: &str = "
daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events {}
http {
    access_log default-access.log;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    include ledger.conf;
}";
/// Clients' addresses. nginx reaches the node from 127.0.0.1.
const IN_GERMANY: &str = "127.0.0.2";
const ELSEWHERE: &str = "127.0.0.3";
const INSTANCE: &str = "https://example.com";

struct Site {
    shop: Shop,
    nginx: Server,
    url: String,
    certificate: PathBuf,
}

#[derive(Debug)]
struct Reply {
    curl_exit_code: i32,
    status: u16,
    /// In lower case.
    head: String,
    cookie: Option<String>,
    body: PathBuf,
}

impl Reply {
    #[track_caller]
    fn bytes(&self, status: u16) -> Vec<u8> {
        let body = fs::read(&self.body).unwrap_or_default();
        let shown = String::from_utf8_lossy(&body[..body.len().min(2_000)]);
        assert_eq!((self.curl_exit_code, self.status), (0, status), "{self:?}\n{shown}");
        body
    }

    #[track_caller]
    fn text(&self, status: u16) -> String {
        String::from_utf8(self.bytes(status)).unwrap()
    }

    #[track_caller]
    fn json(&self, status: u16) -> Value {
        self.text(status).parse().unwrap()
    }
}

impl Site {
    /// The manual's first node is down, and its second is the shop's.
    async fn open(settings: &[(&str, &str)]) -> Site {
        Site::with_first_node(None, settings).await
    }

    async fn with_first_node(first_node: Option<SocketAddr>, settings: &[(&str, &str)]) -> Site {
        let (mut nginx, [address, closed, node]) = (Server::new(), free_addresses());
        let url = format!("https://{address}");
        let ledger = Ledger::new().await.with("LEDGER_TRUSTED_PROXIES", "127.0.0.1");
        let ledger = settings.iter().fold(ledger, |ledger, (name, value)| ledger.with(name, value));
        // The shop's own callers need the node's real address, which a node with a public URL does not print.
        let mut shop = Shop::open_on(ledger.with("LEDGER_LISTEN", &node.to_string())).await;
        shop.node.stop().await;
        shop.node = shop.ledger.with("LEDGER_PUBLIC_URL", &url).serve().await;

        let certificate = certificate(&nginx, "site", HOST).await;
        let folder = nginx.path().to_str().unwrap().to_owned();
        let mut configuration = block_in_manual("operating/deployment.md", "nginx");
        for (in_manual, here) in [
            ("10.0.0.11:8080", first_node.unwrap_or(closed).to_string()),
            ("10.0.0.12:8080", node.to_string()),
            ("listen 443", format!("listen {address}")),
            ("192.0.2.0/24", IN_GERMANY.to_owned()),
            ("/etc/ssl/licenses.example.com", format!("{folder}/site")),
            ("/var/log/nginx", folder.clone()),
        ] {
            assert!(configuration.contains(in_manual), "the manual no longer has {in_manual}");
            configuration = configuration.replace(in_manual, &here);
        }
        fs::write(nginx.path().join("ledger.conf"), configuration).unwrap();
        fs::write(nginx.path().join("nginx.conf"), MAIN_CONFIGURATION).unwrap();
        let listens = async || TcpStream::connect(address).is_ok();
        nginx
            .start("nginx", &["-p", &folder, "-c", "nginx.conf", "-e", "stderr"], listens, Signal::SIGKILL)
            .await;
        Site { shop, nginx, url, certificate }
    }

    async fn curl(&self, client_ip: &str, path: &str, arguments: &[&str]) -> Reply {
        let body = self.shop.ledger.folder().join(uuid::Uuid::new_v4().to_string());
        let mut curl = clean_command("curl");
        curl.args(["-q", "--silent", "--dump-header", "-", "--interface", client_ip]).args(arguments);
        curl.arg("--cacert").arg(&self.certificate).arg("--output").arg(&body);
        curl.arg(format!("{}{path}", self.url)).current_dir(self.shop.ledger.folder());
        let Run { exit_code, stdout, .. } = Run::of(curl).await;
        // The last head, after any `100 Continue`.
        let (_, head) = stdout.rsplit_once("HTTP/1.1 ").unwrap_or_else(|| panic!("curl: {exit_code:?}"));
        let cookie = head.lines().find_map(|line| line.strip_prefix("set-cookie: ")).map(str::to_owned);
        let status = head[..3].parse().unwrap();
        Reply { curl_exit_code: exit_code.unwrap(), status, head: head.to_lowercase(), cookie, body }
    }

    async fn as_brand(&self, path: &str, arguments: &[&str]) -> Reply {
        let api_key = format!("X-API-Key: {}", self.shop.api_key);
        self.curl(ELSEWHERE, path, &[&["-H", &api_key], arguments].concat()).await
    }

    fn put_file(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.shop.ledger.folder().join(name), content).unwrap();
    }
}

#[tokio::test]
async fn a_client_can_forge_neither_its_address_nor_its_country() {
    let site = Site::open(&[("LEDGER_BUDGET_CODE_REQUESTS", "1")]).await;
    let ask = async |client_ip, forged: &str| {
        let (header, body) = (format!("X-Forwarded-For: {forged}"), json!({"email": CUSTOMER}).to_string());
        site.curl(client_ip, "/api/v1/auth/code", &["-H", &header, "-d", &body]).await.status
    };

    assert_eq!(ask(IN_GERMANY, ELSEWHERE).await, 200);
    assert_eq!(ask(IN_GERMANY, "198.51.100.1, 127.0.0.1").await, 429);
    assert_eq!(ask(ELSEWHERE, IN_GERMANY).await, 200);

    site.shop.brand.patch("/brands/products/editor", json!({"allowed_countries": ["DE"]})).await.expect(200);
    let key = site.shop.brand.provision(json!({})).await.key;
    let activate = async |client_ip, forged: &str| {
        let body = json!({"license_key": key, "instance_identifier": INSTANCE}).to_string();
        let header = format!("CF-IPCountry: {forged}");
        site.curl(client_ip, "/api/v1/products/activations", &["-H", &header, "-d", &body]).await
    };
    assert_eq!(activate(ELSEWHERE, "DE").await.json(403)["error"]["code"], "REGION_NOT_ALLOWED");
    activate(IN_GERMANY, "US").await.json(201);
}

#[tokio::test]
async fn requests_pass_whole_and_leave_no_key_in_a_log() {
    let site = Site::open(&[("STRIPE_WEBHOOK_SECRET", WEBHOOK_SECRET)]).await;
    let key = site.shop.brand.provision(json!({})).await.key;

    // First, so that it also meets the node that is down, which nginx would log with the request's path.
    site.curl(ELSEWHERE, &format!("/api/v1/licenses/{key}/status"), &[]).await.json(200);
    let longest = encode(&"\u{1f511}".repeat(500));
    let path = format!("/api/v1/licenses/{longest}/status?instance_identifier={longest}");
    assert_eq!(site.curl(ELSEWHERE, &path, &[]).await.json(404)["error"]["code"], "LICENSE_NOT_FOUND");

    let event = format!("{:#}\r\n", Deal::new("zoë").invoice("paid"));
    let event = event.clone() + &" ".repeat((1 << 20) - event.len());
    let now = seconds_from_now(0);
    let signed = format!("Stripe-Signature: t={now},v1={}", signature(WEBHOOK_SECRET, now, &event));
    site.put_file("event", event);
    site.curl(ELSEWHERE, &format!("/api/v1{WEBHOOK}"), &["-H", &signed, "--data-binary", "@event"])
        .await
        .json(200);

    let page = site.curl(ELSEWHERE, "/console/sign-in", &[]).await;
    let session = |reply: &Reply| {
        let cookie = reply.cookie.as_deref().unwrap();
        assert!(cookie.starts_with("__Host-") && cookie.contains("; Secure"), "{cookie}");
        cookie.split(';').next().unwrap().to_owned()
    };
    let form = format!("api_key={}&csrf={}", site.shop.api_key, hidden(&page.text(200), "csrf"));
    let signed_in = site.curl(ELSEWHERE, "/console/sign-in", &["-b", &session(&page), "-d", &form]).await;
    assert!(signed_in.status == 303 && signed_in.head.contains("location: /console"), "{signed_in:?}");
    assert!(site.curl(ELSEWHERE, "/console", &["-b", &session(&signed_in)]).await.text(200).contains("Acme"));

    for path in ["/metrics", "/metrics/", "//metrics"] {
        site.curl(ELSEWHERE, path, &[]).await.text(404);
    }

    let read = |name| fs::read_to_string(site.nginx.path().join(name)).unwrap();
    let logs = ["ledger.log", "ledger-error.log", "default-access.log", "log"].map(read).concat();
    assert!(logs.contains(between(&page.head, "x-request-id: ", "\r")), "{logs}");
    assert!(!logs.contains(&key) && !logs.contains("/api/"), "{logs}");
}

#[tokio::test]
async fn a_large_release_passes_both_ways() {
    let site = Site::open(&[]).await;
    let (shop, content) = (&site.shop, vec![7; 20 << 20]);
    let zip = zip_of(&[("editor/large", &content)]);
    site.put_file("release.zip", &zip);
    let release = ["-F", "version=1.0", "-F", "file=@release.zip"];

    site.as_brand("/api/v1/brands/products/editor/releases", &release).await.json(201);

    site.put_file("form", vec![7; 2 << 20]);
    for path in ["/console/import", "/console/products/editor/releases/new"] {
        let reply = site.curl(ELSEWHERE, path, &["-F", "file=@form"]).await;
        assert!(reply.head.contains("x-request-id"), "the node did not get it: {reply:?}");
    }
    site.as_brand("/api/v1/brands/products", &["-F", "file=@form"]).await.text(413);

    let key = shop.brand.provision(json!({})).await.key;
    shop.public.activate(&key, INSTANCE).await.expect(201);
    let request = json!({"license_key": key, "instance_identifier": INSTANCE});
    let update = shop.public.post("/products/updates", request).await.expect(200);
    let link = update.text("download_url").strip_prefix(&site.url).unwrap();
    assert!(site.curl(ELSEWHERE, link, &[]).await.bytes(200) == zip);
}

#[tokio::test]
async fn an_export_is_streamed_and_one_that_breaks_off_stays_broken() {
    let site = Site::open(&[]).await;
    let shop = &site.shop;
    shop.brand.provision(json!({})).await;

    let export = site.as_brand("/api/v1/audit/export", &[]).await;
    assert!(export.head.contains("transfer-encoding: chunked"), "{export:?}");
    let mut archive = zip::ZipArchive::new(Cursor::new(export.bytes(200))).unwrap();
    archive.extract(shop.ledger.folder().join("bundle")).unwrap();
    let report = shop.ledger.run(&["audit", "verify", "--bundle", "bundle"]).await.expect(0);
    assert_eq!(report["events"], shop.db().event_count().await);

    // A gap beyond the first page of the log, so that the node has begun to answer when it finds it.
    shop.db().append_like("true", 2_500, "1", "payload").await;
    site.as_brand("/api/v1/audit/export", &[]).await.bytes(200);
    let gap = "ALTER TABLE events DISABLE TRIGGER append_only; DELETE FROM events WHERE position = 2400";
    shop.db().execute(gap).await.unwrap();
    let broken = site.as_brand("/api/v1/audit/export", &[]).await;
    const PARTIAL_FILE: i32 = 18;
    assert_eq!((broken.status, broken.curl_exit_code), (200, PARTIAL_FILE), "{broken:?}");
}

#[tokio::test]
async fn a_refused_upload_gets_its_refusal_and_leaves_the_node_in_service() {
    let site = Site::open(&[]).await;
    site.put_file("release.zip", vec![7; 8 << 20]);

    // Whether a reset would overtake the answer is a matter of timing.
    for _ in 0..25 {
        let upload = ["-F", "file=@release.zip"];
        site.curl(ELSEWHERE, "/api/v1/brands/products/editor/releases", &upload).await.json(401);
    }

    site.curl(ELSEWHERE, "/readyz", &[]).await.json(200);
}

#[tokio::test]
async fn a_write_that_a_dying_node_may_have_done_is_not_repeated() {
    let dying = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let site = Site::with_first_node(Some(dying.local_addr().unwrap()), &[]).await;
    let product = json!({"slug": "theme", "name": "Theme"}).to_string();
    let die = async { dying.accept().await.unwrap().0.read_u8().await.unwrap() };
    let arguments = ["-d", &product];

    let (reply, _) = tokio::join!(site.as_brand("/api/v1/brands/products", &arguments), die);

    reply.text(502);
    site.as_brand("/api/v1/brands/products", &arguments).await.json(201);
}
